//! End-to-end tests, in one binary to keep linking short.
//!
//! They run on SQLite, or on the server that `EYRIE_TEST_POSTGRES_URL` or `EYRIE_TEST_MYSQL_URL` names (with
//! `--features postgres` or `mysql`). Those that need other programs are ignored unless `--include-ignored`
//! asks for them, and then fail if the program is missing. `.ci/full` runs them all.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a helper's failure fails its test"
)]

mod support;

mod apps {
    mod client;
    pub mod collections;
    mod devices;
    mod extensions;
    mod game;
    mod joined_nodes;
    pub mod leaderboards;
    mod preferences;
    mod records_model;
    mod records_sync;
    mod signed_requests;
}

mod backups {
    mod dead_node;
    mod earlier_releases;
    mod making;
    mod one_user;
    mod restore;
    mod s3;
}

mod faults {
    mod health;
    mod large_moves;
    mod leaderboards;
    mod moves;
    mod neighbours;
    mod outages;
    pub mod replicas;
}

mod identity {
    mod assertions;
    mod browserid;
    mod edge;
    mod oidc_sign_on;
    mod providers;
    mod revocation;
    pub mod sign_on;
    mod strangers;
    pub mod tokens;
}

mod operation {
    mod accidents;
    mod assignment;
    mod audit;
    mod bad_input;
    mod cli;
    mod database_urls;
    mod hardening;
    mod insight;
    mod jobs;
    mod joining;
    mod loadtest;
    mod placement;
    mod stable_interfaces;
}

mod postgres {
    mod failover;
    mod mixed_backup;
    mod server;
}

mod rollbacks {
    mod copies;
    mod false_alarms;
    mod mislaid_stores;
    mod model;
    pub mod stores;
    mod sync;
}

mod storage {
    mod batches;
    mod gate_model;
    pub mod moves;
    pub mod records;
    mod shard;
    pub mod upgrade;
}

mod sync {
    mod errors;
    mod hosting;
    mod import_export;
    mod model;
    mod moves;
    mod nodes;
    mod operation;
    mod records;
    pub mod storage;
    mod takeover;
}
