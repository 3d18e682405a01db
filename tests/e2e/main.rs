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

mod accidents;
mod assertions;
mod assignment;
mod bad_input;
mod batches;
mod browserid;
mod cli;
mod client;
mod collections;
mod database_urls;
mod devices;
mod edge;
mod extensions;
mod faults;
mod game;
mod gate_model;
mod hardening;
mod health;
mod identity;
mod large_moves_under_faults;

mod leaderboards;
mod leaderboards_under_faults;
mod loadtest;
mod mislaid_stores;
mod moves;
mod moves_under_faults;
mod neighbours;
mod oidc_sign_on;
mod placement;
mod postgres;
mod postgres_failover;
mod preferences;
mod providers;
mod records;
mod records_model;
mod records_sync;
mod replicas;
mod restore;
mod revocation;
mod rollback_model;
mod rollbacks;
mod rollbacks_of_sync;
mod sign_on;
mod signed_requests;
mod stable_interfaces;
mod storage;
mod strangers;
mod sync_errors;
mod sync_hosting;
mod sync_model;
mod sync_moves;
mod sync_nodes;
mod sync_operation;
mod sync_records;
mod sync_storage;
mod sync_takeover;
mod upgrade;
