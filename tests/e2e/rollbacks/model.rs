//! Users sign up, write, are moved, blocked and deleted, while any of the stores go back to any earlier
//! moment, and copies of the directory try to take part.

use std::collections::{BTreeMap, HashMap, HashSet};

use eyrie_shared::Uid;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::*;

const SUBJECTS: [&str; 5] = ["a", "b", "c", "d", "e"];
const STEPS: usize = 120;

/// A token, and the id of its account. Each record holds the id of the account that wrote it.
#[derive(Clone)]
struct Token {
    session: Session,
    account: i64,
}

/// Follows one account's records with `since`.
#[derive(Default)]
struct Device {
    account: i64,
    version: Option<i64>,
    records: BTreeMap<String, Value>,
}

struct World {
    cluster: Cluster,
    rng: StdRng,
    has_small_uids: bool,
    /// The directory and both shards, at each moment that was kept.
    moments: Vec<[Snapshot; 3]>,
    tokens: Vec<Token>,
    devices: HashMap<(&'static str, bool), Device>,
    /// The subject and the uid of each account there has been.
    accounts: HashMap<i64, (&'static str, i64)>,
    /// Accounts whose data the operator has given up.
    abandoned: HashSet<i64>,
}

fn records_in(page: &Value) -> impl Iterator<Item = (String, Value)> {
    page["records"]
        .as_array()
        .unwrap()
        .iter()
        .map(|record| (record["id"].as_str().unwrap().to_owned(), record["data"].clone()))
}

impl World {
    fn stores(&self) -> [&Store; 3] {
        [&self.cluster.directory, &self.cluster.nodes[0].shard, &self.cluster.nodes[1].shard]
    }

    fn has_data(&self, account: i64) -> bool {
        let rows = format!("eyrie_records WHERE uid IN (SELECT uid FROM gates WHERE account = {account})");
        self.stores()[1..].iter().any(|shard| shard.count(&rows) > 0)
    }

    async fn sign_in(&mut self, subject: &'static str) -> Option<Token> {
        let answer = self.cluster.ask(subject, json!({})).await;
        if answer.outcome() == (403, "blocked") {
            return None;
        }
        let session = self.cluster.session(answer);
        let account = mozilla::payload(&session.id)["account"].as_i64().unwrap();
        if !self.accounts.contains_key(&account) && !self.has_small_uids {
            for (&other, &(owner, uid)) in &self.accounts {
                assert_ne!(uid, session.uid, "a uid was issued twice");
                let is_forgotten =
                    self.cluster.directory.count(&format!("eyrie_accounts WHERE id = {other} AND deleted"))
                        == 0;
                let was_kept = owner == subject
                    && is_forgotten
                    && !self.abandoned.contains(&other)
                    && self.has_data(other);
                assert!(!was_kept, "{subject} got a new account, although uid {uid} has data");
            }
        }
        assert_eq!(*self.accounts.entry(account).or_insert((subject, session.uid)), (subject, session.uid));
        self.tokens.push(Token { session, account });
        self.tokens.last().cloned()
    }

    /// One of a subject's two devices catches up, and must then have what the server has.
    async fn sync(&mut self, subject: &'static str, Token { session, account }: &Token) {
        let whole = session.get("/records/notes").await;
        if whole.outcome() == (503, "data-missing") {
            if self.rng.random_ratio(1, 3) {
                self.abandoned.insert(*account);
                self.move_user(session.uid, session.node(), true).await;
            }
            return;
        }
        // With small uids, a shard from another past may have the gate of another account in this place.
        if self.has_small_uids && whole.code == 401 {
            return;
        }
        let whole: BTreeMap<_, _> = records_in(&whole.ok()).collect();
        assert!(
            !whole.is_empty() || self.abandoned.contains(account) || !self.has_data(*account),
            "uid {} is empty",
            session.uid
        );

        let device = self.devices.entry((subject, self.rng.random())).or_default();
        if device.account != *account {
            *device = Device { account: *account, ..Device::default() };
        }
        let mut page = session.get(&format!("/records/notes?since={}", device.version.unwrap_or(0))).await;
        if page.code == 410 {
            device.records.clear();
            page = session.get("/records/notes").await;
        }
        let page = page.ok();
        device.records.extend(records_in(&page));
        device.records.retain(|_, data| !data.is_null());
        device.version = page["version"].as_i64();
        assert_eq!(device.records, whole, "a device of uid {} differs from the server", session.uid);
    }

    async fn write(&mut self, Token { session, account }: &Token) {
        // The record 0 is never deleted, so an account that was written to is never empty.
        let data = json!({"account": account, "value": self.rng.random::<u32>()});
        if session.put("/records/notes/0", data.clone()).await.code == 200 {
            let path = format!("/records/notes/{}", self.rng.random_range(1..4));
            if self.rng.random() {
                session.put(&path, data).await
            } else {
                session.call("DELETE", &path, "").await
            };
        }
    }

    async fn try_every_token(&self) {
        for Token { session, account } in self.tokens.iter().rev().take(40) {
            let answer = session.get("/records/notes").await;
            assert!(matches!(answer.code, 200 | 401 | 503), "{answer:?}");
            if answer.code == 200 {
                assert!(records_in(&answer.json).all(|(_, data)| data["account"] == *account), "{answer:?}");
            }
        }
    }

    /// It is refused for a user whose data is missing.
    async fn move_user(&self, uid: i64, to: &str, abandon_data: bool) {
        let (moves, to) = (self.cluster.open_directory().await.moves, to.parse().unwrap());
        let _ = moves.move_user(Uid::new(uid), &to, abandon_data, None, &Default::default()).await;
    }

    async fn go_back(&mut self) {
        self.cluster.kill(Role::TokenServer).await;
        let (together, subset) = (self.rng.random_range(0..self.moments.len()), self.rng.random_range(1..8));
        for index in (0..3).filter(|index| subset >> index & 1 == 1) {
            let moment =
                if self.rng.random() { together } else { self.rng.random_range(0..self.moments.len()) };
            println!("store {index} goes back to moment {moment}");
            self.stores()[index].go_back_to(&self.moments[moment][index]);
        }
        self.cluster.manual.advance(31);
        self.cluster.start(Role::TokenServer).await;
        self.try_every_token().await;
        self.cluster.until_recovered().await;
    }

    /// A token server on a copy of the directory, which the live one has since moved on from.
    async fn run_a_copy(&mut self, subject: &'static str, uid: i64) {
        let mut copy = Cluster::plan(0);
        (copy.manual, copy.clock) = (self.cluster.manual.clone(), self.cluster.clock.clone());
        let directory = copy.open_directory().await;
        copy.directory.go_back_to(&self.cluster.directory.snapshot());
        let marks = || {
            self.stores()[1..]
                .iter()
                .map(|shard| shard.column("mark_count", "eyrie_mark"))
                .collect::<Vec<_>>()
        };
        let before = marks();
        self.cluster.manual.advance(3);
        eventually("the marks advance", async || marks().iter().zip(&before).all(|(now, then)| now != then))
            .await;

        copy.start(Role::TokenServer).await;
        assert!(matches!(copy.ask(subject, json!({})).await.code, 403 | 503));
        assert!(
            directory.delete_user(Uid::new(uid)).await.is_ok_and(|delivery| !delivery.pending.is_empty())
        );
        copy.kill(Role::TokenServer).await;
    }

    async fn step(&mut self) {
        self.cluster.manual.advance(1);
        let (subject, action) =
            (SUBJECTS[self.rng.random_range(0..SUBJECTS.len())], self.rng.random_range(0..40));
        println!("action {action} for {subject}");
        let directory = self.cluster.open_directory().await;
        let Some(token) = self.sign_in(subject).await else {
            for user in directory.users.find(&format!("{subject}@acme")).await.unwrap() {
                directory.users.set_blocked(user.uid, false).await.unwrap();
            }
            return;
        };
        let uid = token.session.uid;
        self.sync(subject, &token).await;
        match action {
            0..14 => self.write(&token).await,
            14..17 => {
                let old = self.tokens[self.rng.random_range(0..self.tokens.len())].clone();
                self.write(&old).await;
            }
            17..24 => {
                let to = self.rng.random_range(0..2);
                self.move_user(uid, &self.cluster.nodes[to].url, false).await
            }
            24 => drop(directory.users.set_blocked(Uid::new(uid), true).await.unwrap()),
            25 => drop(directory.delete_user(Uid::new(uid)).await.unwrap()),
            26..34 => {
                self.cluster.settle().await;
                self.moments.push(self.stores().map(Store::snapshot));
            }
            34..39 => {
                self.cluster.settle().await;
                self.go_back().await
            }
            _ => self.run_a_copy(subject, uid).await,
        }
    }
}

async fn run(seed: u64, has_small_uids: bool) {
    let seed = seed + std::env::var("EYRIE_TEST_SEED").map_or(0, |seed| 2 * seed.parse::<u64>().unwrap());
    let cluster = Cluster::plan(2).with("directory__small_uids", has_small_uids).launch().await;
    let mut world = World {
        cluster,
        rng: StdRng::seed_from_u64(seed),
        has_small_uids,
        moments: Vec::new(),
        tokens: Vec::new(),
        devices: HashMap::new(),
        accounts: HashMap::new(),
        abandoned: HashSet::new(),
    };
    eventually("both shards are known", async || world.cluster.directory.count("eyrie_shards") == 2).await;
    world.moments.push(world.stores().map(Store::snapshot));
    for _ in 0..STEPS {
        world.step().await;
    }
    world.try_every_token().await;
}

#[tokio::test]
async fn with_uids_that_follow_the_clock() {
    run(1, false).await;
}

#[tokio::test]
async fn with_uids_that_come_round_again() {
    run(2, true).await;
}
