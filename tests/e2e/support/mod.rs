//! Real servers, real databases and stand-ins for what is outside.

mod certificates;
mod cluster;
mod database;
mod dump;
mod http;
mod keys;
pub mod mozilla;
pub mod mozilla_storage;
mod operator;
mod players;
pub mod postgres;
mod process;
mod proxy;
mod rollback;
pub mod stage;
mod stand_in;
pub mod sync_device;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub use certificates::issue_certificate;
pub use cluster::{ADMIN_TOKEN, Cluster, MASTER, Role};
pub use database::{Store, database_server};
pub use eyrie_shared::Clock;
pub use eyrie_shared::db::Dialect;
pub use http::{Answer, Session, get, request, send, send_together};
pub use keys::{Signer, b64};
pub use players::Players;
pub use process::{Process, eyrie, eyrie_command, finish};
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};
pub use proxy::{Link, Proxy};
pub use rollback::Snapshot;
pub use serde_json::{Value, json};
pub use stand_in::{Received, StandIn, reply};

/// A clock that moves only when it is told to.
#[derive(Clone)]
pub struct ManualClock(Arc<AtomicI64>);

impl ManualClock {
    pub fn new() -> Self {
        Self(Arc::new(Clock::system().millis().into()))
    }

    pub fn advance(&self, seconds: i64) {
        self.0.fetch_add(seconds * 1000, SeqCst);
    }

    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.0.load(SeqCst) as u64)
    }

    pub fn clock(&self) -> Clock {
        let manual = self.clone();
        Clock::from_fn(move || manual.now())
    }
}

/// Waits for background work. The bound only ends a test that would hang.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !check().await {
        assert!(started.elapsed() < Duration::from_secs(60), "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// Checks `property` on `cases` values. They are the same on every run, unless `EYRIE_TEST_SEED` is set.
pub fn for_all<S: Strategy>(cases: u32, values: S, property: impl Fn(S::Value)) {
    let seed = std::env::var("EYRIE_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&values, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("with seed {seed}: {failure}"));
}

/// The first of `count` free ports. They lie below the range that outgoing connections use.
pub fn free_ports(count: u16) -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset =
            std::process::id().wrapping_mul(7919).wrapping_add(TAKEN.fetch_add(count.into(), SeqCst));
        let first = 20_000 + (offset % 12_000) as u16;
        if (first..first + count).all(|port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}

/// Writes a file that only its owner can read, as `doctor` wants of one with a secret.
pub fn write_private(file: &std::path::Path, content: &str) {
    std::fs::write(file, content).unwrap();
    std::fs::set_permissions(file, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
}

pub fn local(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

/// `base` with the members of `changes`; null removes one.
pub fn with(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    base
}
