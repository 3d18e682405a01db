//! Sync storage against a simple model. `tests/python` checks the protocol's rules one by one.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::select;

use crate::support::*;

const COLLECTIONS: [&str; 2] = ["tabs", "Tabs"];
/// A collation would take several of these for the same.
const IDS: [&str; 6] = ["a", "A", "a b", "b", "{~}", "0"];

#[derive(Clone, Debug, Default)]
struct Fields {
    payload: Option<&'static str>,
    sortindex: Option<i64>,
    ttl: Option<i64>,
}

type Posted = BTreeMap<&'static str, Fields>;

#[derive(Clone, Debug)]
enum Step {
    Post(Posted),
    Stage(Posted),
    Commit(Posted),
    Delete(Vec<&'static str>),
    DropCollection,
    Wipe,
    /// Seconds.
    Wait(i64),
    Read {
        sort: &'static str,
        limit: usize,
        newer_than_write: usize,
    },
}

#[derive(Clone, Default)]
struct Record {
    payload: &'static str,
    sortindex: Option<i64>,
    modified: i64,
    expires: Option<i64>,
}

#[derive(Default)]
struct Model {
    /// Each collection's time and records.
    collections: BTreeMap<&'static str, (i64, BTreeMap<&'static str, Record>)>,
    batches: BTreeMap<&'static str, (String, Vec<Posted>)>,
    times: Vec<i64>,
}

fn steps() -> impl Strategy<Value = Vec<(&'static str, Step)>> {
    let fields = (of(select(vec!["", "x", "é\0🦅\"\\"])), of(-1..2_i64), of(select(vec![0, 2, 1000])));
    let fields = fields.prop_map(|(payload, sortindex, ttl)| Fields { payload, sortindex, ttl });
    let posted = || btree_map(select(&IDS[..]), fields.clone(), 0..5);
    let read = (select(vec!["newest", "oldest", "index"]), 1..4_usize, 0..40_usize);
    let step = prop_oneof![
        5 => posted().prop_map(Step::Post),
        4 => posted().prop_map(Step::Stage),
        3 => posted().prop_map(Step::Commit),
        2 => vec(select(&IDS[..]), 1..3).prop_map(Step::Delete),
        1 => prop_oneof![3 => Just(Step::DropCollection), 1 => Just(Step::Wipe)],
        2 => (0..3_i64).prop_map(Step::Wait),
        5 => read.prop_map(|(sort, limit, newer_than_write)| Step::Read { sort, limit, newer_than_write }),
    ];
    vec((select(&COLLECTIONS[..]), step), 600)
}

fn hundredths(seconds: &Value) -> i64 {
    (seconds.as_f64().unwrap() * 100.0).round() as i64
}

fn body(posted: &Posted) -> Value {
    let bso = |(id, Fields { payload, sortindex, ttl }): (&&str, &Fields)| json!({"id": id, "payload": payload, "sortindex": sortindex, "ttl": ttl});
    posted.iter().map(bso).collect()
}

impl Model {
    /// The time of a write, which must be above all before it.
    fn time_of(&mut self, answer: &Answer) -> i64 {
        assert_eq!(answer.code, 200, "{answer:?}");
        let time = hundredths(&answer.header("x-last-modified").parse().unwrap());
        assert!(self.times.last().is_none_or(|last| time > *last));
        self.times.push(time);
        time
    }

    fn write(&mut self, collection: &'static str, posts: &[Posted], time: i64, now: i64) {
        let mut merged = Posted::new();
        for (id, later) in posts.iter().flatten() {
            let Fields { payload, sortindex, ttl } = merged.remove(id).unwrap_or_default();
            merged.insert(
                id,
                Fields {
                    payload: later.payload.or(payload),
                    sortindex: later.sortindex.or(sortindex),
                    ttl: later.ttl.or(ttl),
                },
            );
        }
        let (modified, records) = self.collections.entry(collection).or_default();
        *modified = time;
        for (id, fields) in merged {
            let record = records.entry(id).or_insert(Record { modified: time, ..Record::default() });
            record.payload = fields.payload.unwrap_or(record.payload);
            record.sortindex = fields.sortindex.or(record.sortindex);
            record.expires = fields.ttl.map(|ttl| now + ttl).or(record.expires);
            if fields.payload.is_some() || fields.sortindex.is_some() {
                record.modified = time;
            }
        }
    }

    fn listing(&self, collection: &str, sort: &str, newer: i64) -> Vec<(String, i64, Option<i64>, String)> {
        let records = self.collections.get(collection).into_iter().flat_map(|(_, records)| records);
        let mut records: Vec<_> = records.filter(|(_, record)| record.modified > newer).collect();
        match sort {
            "oldest" => records.sort_by_key(|(id, record)| (record.modified, **id)),
            "newest" => records.sort_by_key(|(id, record)| Reverse((record.modified, **id))),
            _ => records.sort_by_key(|(id, record)| Reverse((record.sortindex, **id))),
        }
        records
            .into_iter()
            .map(|(id, record)| ((*id).into(), record.modified, record.sortindex, record.payload.into()))
            .collect()
    }

    async fn check_totals(&self, user: &Session) {
        let (times, counts) =
            (user.get("/info/collections").await.ok(), user.get("/info/collection_counts").await.ok());
        assert_eq!(times.as_object().unwrap().len(), self.collections.len());
        for (name, (time, records)) in &self.collections {
            assert_eq!(
                (hundredths(&times[name]), counts[name].as_u64().unwrap_or(0)),
                (*time, records.len() as u64)
            );
        }
        let bytes: usize = self
            .collections
            .values()
            .flat_map(|(_, records)| records.values())
            .map(|record| record.payload.len())
            .sum();
        assert_eq!(user.get("/info/quota").await.ok()[0], bytes as f64 / 1024.0);
    }

    async fn take(&mut self, cluster: &Cluster, user: &Session, collection: &'static str, step: &Step) {
        let (path, now) = (format!("/storage/{collection}"), cluster.clock.seconds());
        let batch = self.batches.get(collection).map_or("true", |(id, _)| id).to_owned();
        match step {
            Step::Post(posted) => {
                let time = self.time_of(&user.post(&path, body(posted)).await);
                self.write(collection, std::slice::from_ref(posted), time, now);
            }
            Step::Stage(posted) => {
                let id = user.post(&format!("{path}?batch={batch}"), body(posted)).await.ok()["batch"]
                    .as_str()
                    .unwrap()
                    .to_owned();
                self.batches.entry(collection).or_insert((id, Vec::new())).1.push(posted.clone());
            }
            Step::Commit(posted) => {
                let time = self
                    .time_of(&user.post(&format!("{path}?batch={batch}&commit=true"), body(posted)).await);
                let (_, staged) = self.batches.remove(collection).unwrap_or_default();
                self.write(collection, &[staged, vec![posted.clone()]].concat(), time, now);
            }
            Step::Delete(ids) => {
                let time =
                    self.time_of(&user.call("DELETE", &format!("{path}?ids={}", ids.join(",")), "").await);
                let (modified, records) = self.collections.entry(collection).or_default();
                *modified = time;
                records.retain(|id, _| !ids.contains(id));
            }
            Step::DropCollection => {
                let answer = user.call("DELETE", &path, "").await;
                self.batches.remove(collection);
                self.collections.remove(collection).map(|_| self.time_of(&answer));
            }
            Step::Wipe => {
                self.time_of(&user.call("DELETE", "/storage", "").await);
                (self.collections, self.batches) = Default::default();
            }
            Step::Wait(seconds) => cluster.manual.advance(*seconds),
            Step::Read { sort, limit, newer_than_write } => {
                let newer = self.times.iter().rev().nth(*newer_than_write).copied().unwrap_or(0);
                let query =
                    format!("{path}?full&sort={sort}&limit={limit}&newer={}.{:02}", newer / 100, newer % 100);
                let (mut offset, mut seen) = (String::new(), Vec::new());
                loop {
                    let page = user.get(&format!("{query}{offset}")).await;
                    let text = |value: &Value| value.as_str().unwrap().to_owned();
                    let records = page.json.as_array().unwrap().iter();
                    seen.extend(records.map(|bso| {
                        (
                            text(&bso["id"]),
                            hundredths(&bso["modified"]),
                            bso["sortindex"].as_i64(),
                            text(&bso["payload"]),
                        )
                    }));
                    match page.header("x-weave-next-offset") {
                        "" => break,
                        next => offset = format!("&offset={next}"),
                    }
                }
                assert_eq!(seen, self.listing(collection, sort, newer));
                self.check_totals(user).await;
            }
        }
        let now = cluster.clock.seconds();
        self.collections.values_mut().for_each(|(_, records)| {
            records.retain(|_, record| record.expires.is_none_or(|expiry| expiry > now))
        });
    }
}

#[test]
fn random_writes_batches_deletes_and_pages_agree_with_the_model() {
    for_all(3, steps().no_shrink(), |steps| {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let mut cluster = Cluster::plan(1).for_sync().launch().await;
            let (user, mut model) = (cluster.sync_login("alice").await, Model::default());
            for (turn, (collection, step)) in steps.iter().enumerate() {
                model.take(&cluster, &user, collection, step).await;
                // A start runs the sweeps.
                if turn % 150 == 149 {
                    cluster.kill(Role::Node(0)).await;
                    cluster.start(Role::Node(0)).await;
                }
            }
        });
    });
}
