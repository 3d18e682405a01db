//! One user of the app service, whose requests a measurement makes one by one.

use std::num::NonZeroUsize;

use serde_json::Value;

use super::running;
use crate::Args;
use crate::cluster::Cluster;
use crate::identity::Strength;
use crate::options::Scenario;
use crate::run::{self, Worker};

pub(super) async fn one_user(args: &Args, cluster: &Cluster, subject: &str) -> anyhow::Result<Worker> {
    let args = Args { users: NonZeroUsize::MIN, ..running(args, Scenario::Game) };
    Ok(run::prepare(&args, &cluster.target(Strength::Ed), |_| subject.to_owned()).await?.swap_remove(0))
}

pub(super) async fn call(
    Worker { users, connections }: &mut Worker,
    request: [&str; 3],
) -> anyhow::Result<Value> {
    Ok(serde_json::from_slice(&users[0].call(connections, request, "").await.map_err(anyhow::Error::msg)?)?)
}
