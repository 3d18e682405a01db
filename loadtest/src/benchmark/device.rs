//! A Firefox Sync client that stores many records.

use std::cell::Cell;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::connection::Connections;
use crate::identity::Strength;
use crate::user::User;

/// 100,000 records of this size make 200 MiB.
const PAYLOAD_BYTES: usize = 2098;
const RECORDS_IN_A_POST: usize = 100;
const WRITE_PAUSE: Duration = Duration::from_millis(10);

pub(super) fn count(listing: &[u8]) -> anyhow::Result<usize> {
    Ok(serde_json::from_slice::<Vec<serde::de::IgnoredAny>>(listing)?.len())
}

/// A Sync client that is signed in.
pub(super) struct Device {
    pub user: User,
    connections: Connections,
}

impl Device {
    pub async fn with_records(cluster: &Cluster, subject: &str, records: usize) -> anyhow::Result<Self> {
        let (target, mut connections) = (cluster.target(Strength::Rsa), Connections::default());
        let assertion = target.assertion(subject, true, &mut connections).await?;
        let mut user = User::new(&target.server, &assertion, true);
        user.sign_in(&mut connections).await.map_err(anyhow::Error::msg)?;
        let mut device = Self { user, connections };
        device.fill(records).await?;
        Ok(device)
    }

    pub async fn fill(&mut self, records: usize) -> anyhow::Result<()> {
        for first in (0..records).step_by(RECORDS_IN_A_POST) {
            self.upload(first..records.min(first + RECORDS_IN_A_POST)).await?;
        }
        Ok(())
    }

    /// Rewrites one of its `records` after another, and gives how long each write took. That
    /// covers a fence, and fetching a new token too.
    pub async fn keep_writing(
        &mut self,
        records: usize,
        is_over: &Cell<bool>,
    ) -> anyhow::Result<Vec<Duration>> {
        let mut waits = Vec::new();
        while !is_over.get() {
            let (number, started) = (rand::random_range(0..records), Instant::now());
            self.upload(number..number + 1).await?;
            waits.push(started.elapsed());
            tokio::time::sleep(WRITE_PAUSE).await;
        }
        Ok(waits)
    }

    /// Writes the records with these numbers, and gives the time of the write.
    pub async fn upload(&mut self, numbers: Range<usize>) -> anyhow::Result<f64> {
        let payload = "x".repeat(PAYLOAD_BYTES);
        // Firefox's ids are random, so their order is not the order of writing.
        let id =
            |number: usize| format!("{:012x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16);
        let records: Value = numbers.map(|number| json!({"id": id(number), "payload": payload})).collect();
        let reply: Value =
            serde_json::from_slice(&self.call("POST", "/storage/history", &records.to_string()).await?)?;
        ensure!(reply["failed"] == json!({}), "an upload failed: {}", reply["failed"]);
        reply["modified"].as_f64().context("an upload's reply has no time")
    }

    /// Adds records to a batch, or with `true` begins one.
    pub async fn stage(&mut self, batch: &str, body: &str) -> anyhow::Result<Vec<u8>> {
        let request = ["POST", &format!("/storage/history?batch={batch}"), body];
        self.user.call_expecting(&[202], &mut self.connections, request, "").await.map_err(anyhow::Error::msg)
    }

    pub async fn call(&mut self, method: &str, path: &str, body: &str) -> anyhow::Result<Vec<u8>> {
        self.user.call(&mut self.connections, [method, path, body], "").await.map_err(anyhow::Error::msg)
    }
}
