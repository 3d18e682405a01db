//! Several devices write, delete, go offline and page with `since`, while their user is moved and nodes restart.

use std::collections::BTreeMap;

use eyrie_client::{Client, Request, Write};
use proptest::prelude::*;

use crate::support::*;

const DEVICES: usize = 3;

/// Each record's version and number, by its id.
type Records = BTreeMap<String, (u64, u64)>;

#[derive(Clone, Debug)]
enum Action {
    /// A device changes a record locally. `true` deletes it.
    Edit(usize, u8, bool),
    /// It sends what it has changed, in one batch. Until then it has been offline.
    Push(usize),
    /// It reads one page of this length, and no more.
    Page(usize, u8),
    /// It loses its copy, and starts with a plain listing.
    Reinstall(usize),
    DeleteBucket,
    /// A move starts, and runs beside the actions that follow.
    Move,
    Restart(usize),
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        14 => (0..DEVICES, 0..12_u8, prop::bool::weighted(0.3)).prop_map(|(device, id, deletes)| Action::Edit(device, id, deletes)),
        7 => (0..DEVICES).prop_map(Action::Push),
        14 => (0..DEVICES, 1..4_u8).prop_map(|(device, limit)| Action::Page(device, limit)),
        2 => (0..DEVICES).prop_map(Action::Reinstall),
        1 => Just(Action::DeleteBucket),
        2 => Just(Action::Move),
        1 => (0..2_usize).prop_map(Action::Restart),
    ]
}

struct Device {
    client: Client,
    copy: Records,
    since: Option<u64>,
    cursor: String,
    /// Each with the version that it was made on, and its number or none for a deletion.
    unsent: BTreeMap<String, (u64, Option<u64>)>,
}

impl Device {
    /// A conflict must come exactly if the server has changed one of the records. The device then gives those up.
    async fn push(&mut self, server: &mut Records, latest: &mut u64) {
        let is_current = |id: &String, base: u64| server.get(id).map_or(0, |(version, _)| *version) == base;
        let write = |(id, &(base, number)): (&String, &(u64, Option<u64>))| {
            number
                .map_or(Write::delete("b", id), |number| Write::put("b", id, &json!({"n": number})).unwrap())
                .if_version(base)
        };
        let outcome = self.client.write(&self.unsent.iter().map(write).collect::<Vec<_>>()).await;
        if !self.unsent.iter().all(|(id, (base, _))| is_current(id, *base)) {
            assert_eq!(outcome.unwrap_err().refusal().unwrap().code, 412);
            return self.unsent.retain(|id, (base, _)| is_current(id, *base));
        }
        let (version, before) = (outcome.unwrap(), server.clone());
        for (id, (_, number)) in std::mem::take(&mut self.unsent) {
            match number {
                Some(number) => server.insert(id, (version, number)),
                None => server.remove(&id),
            };
        }
        assert!(version > *latest || (version == *latest && *server == before), "versions rise");
        *latest = version;
    }

    /// Tells whether that was the last page of changes. The copy must then be the server's.
    async fn page(&mut self, limit: u8, server: &Records) -> bool {
        let since = self.since.map(|since| since.to_string()).unwrap_or_default();
        let request =
            Request::new("GET", &format!("/records/b?limit={limit}&since={since}&cursor={}", self.cursor));
        let page: Value = self.client.send(request).await.unwrap().accepted().unwrap().json().unwrap();
        for record in page["records"].as_array().unwrap() {
            let id = record["id"].as_str().unwrap().to_owned();
            match record["data"]["n"].as_u64() {
                Some(number) => self.copy.insert(id, (record["version"].as_u64().unwrap(), number)),
                None => self.copy.remove(&id),
            };
        }
        self.cursor = page["next"].as_str().unwrap_or_default().to_owned();
        let is_up_to_date =
            self.cursor.is_empty() && std::mem::replace(&mut self.since, page["version"].as_u64()).is_some();
        assert!(!is_up_to_date || self.copy == *server, "{:?} is not {server:?}", self.copy);
        is_up_to_date
    }
}

async fn play(is_large: bool, actions: Vec<Action>) {
    let mut cluster = Cluster::plan(2).apart().launch().await;
    let device = |_| Device {
        client: cluster.client("alice"),
        copy: Records::new(),
        since: None,
        cursor: String::new(),
        unsent: BTreeMap::new(),
    };
    let mut devices: Vec<Device> = (0..DEVICES).map(device).collect();
    let (mut server, mut latest, mut mover) = (Records::new(), 0, None::<Process>);
    // A large user goes in pages, and keeps writing meanwhile.
    for id in 0..if is_large { 6 } else { 1 } {
        let ballast = json!({"text": "x".repeat(200_000)});
        latest = devices[0].client.bucket("ballast").put(&id.to_string(), &ballast, None).await.unwrap();
    }
    for (number, action) in (1..).zip(actions) {
        match action {
            Action::Edit(device, id, deletes) => {
                let (Device { copy, unsent, .. }, id) = (&mut devices[device], id.to_string());
                let base = copy.get(&id).map_or(0, |(version, _)| *version);
                unsent.entry(id).or_insert((base, None)).1 = (!deletes).then_some(number);
            }
            Action::Push(device) => devices[device].push(&mut server, &mut latest).await,
            Action::Page(device, limit) => drop(devices[device].page(limit, &server).await),
            Action::Reinstall(device) => {
                let Device { copy, since, cursor, .. } = &mut devices[device];
                (*copy, *since, *cursor) = Default::default();
            }
            Action::DeleteBucket => {
                devices[0].client.bucket("b").clear().await.unwrap();
                server.clear();
                latest = devices[0].client.write(&[]).await.unwrap();
            }
            Action::Move => {
                // A restart may make a move fail, which must lose nothing either.
                if let Some(mut earlier) = mover.take() {
                    earlier.succeeds().await;
                }
                let to = &cluster.nodes[2 - cluster.directory.column("nodeid", "users")[0] as usize].url;
                let command = eyrie_command(cluster.folder(), &["users", "move", "1", "--to", to]);
                mover = Some(Process::spawn(command, cluster.folder()));
            }
            Action::Restart(node) => cluster.restart(Role::Node(node)).await,
        }
    }
    for device in &mut devices {
        while !device.unsent.is_empty() {
            device.push(&mut server, &mut latest).await;
        }
    }
    if let Some(mut last) = mover {
        last.succeeds().await;
    }
    for device in &mut devices {
        while !device.page(2, &server).await {}
    }
    let listed = devices[0].client.bucket("b").records::<Value>().into_vec().await.unwrap();
    assert_eq!(
        listed
            .into_iter()
            .map(|record| (record.id, (record.version, record.data["n"].as_u64().unwrap())))
            .collect::<Records>(),
        server
    );
    cluster.tidy().await;
}

#[test]
fn all_devices_end_with_the_same_records_and_none_misses_a_change() {
    for_all(4, (any::<bool>(), prop::collection::vec(action(), 100..160)), |(is_large, actions)| {
        tokio::runtime::Runtime::new().unwrap().block_on(play(is_large, actions))
    });
}
