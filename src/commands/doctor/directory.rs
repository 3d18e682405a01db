//! The checks that go through the directory: its nodes, its counts and its unfinished work.

use std::collections::HashMap;

use eyrie_node_assignment::{Directory, Kind, NodeInfo, Service};
use eyrie_shared::hawk::MAX_SKEW_SECONDS;
use eyrie_shared::{BaseUrl, Clock, PROTOCOL};

use super::{Findings, Level};

/// A clock that is further off eats into the window that clients' own clocks need.
const CLOCK_WARNING_SECONDS: i64 = 5;
/// Each sign-up puts a call into the outbox for a moment.
const CALL_PATIENCE_MS: i64 = 5000;

impl Findings {
    pub(super) async fn check_directory(&mut self, directory: &Directory, fix: bool) -> anyhow::Result<()> {
        directory.store.check_lock().await?;
        let nodes = directory.nodes.list().await?;
        for service in
            [Service::App, Service::Sync].into_iter().filter(|service| directory.settings().offers(*service))
        {
            if !nodes.iter().any(|node| node.service == service.name() && node.takes_new_users()) {
                self.add(
                    Level::Warning,
                    service.name(),
                    "no node takes new users; `eyrie nodes list` shows whether they are full, failing or flagged",
                );
            }
        }
        let mut shards = HashMap::new();
        for node in nodes.iter().filter(|node| node.kind == Kind::Eyrie) {
            self.check_node(directory, node, &mut shards).await;
        }
        if fix {
            directory.nodes.recount().await?;
        }
        let miscounted = directory.nodes.miscounted().await?;
        if miscounted.is_empty() && directory.settings().offers(Service::App) {
            self.add(Level::Ok, "load counts", "each app-1.0 node's stored load is the count of its users");
        }
        for (node, count) in miscounted {
            let detail = format!(
                "{} has a stored load of {} and {count} user(s); run `eyrie doctor --fix`",
                node.url, node.users
            );
            self.add(Level::Error, "load counts", detail);
        }
        for waiting in directory.gates.backlog().await? {
            let is_recent =
                waiting.since.is_some_and(|since| Clock::system().millis() - since < CALL_PATIENCE_MS);
            if is_recent && self.is_all_ok_about(&format!("node {}", waiting.url)) {
                continue;
            }
            let cure = "a running token server retries them; if it is gone for good, `eyrie nodes remove URL --forget`";
            self.add(
                Level::Warning,
                "outbox",
                format!("{} call(s) wait for {}; {cure}", waiting.calls, waiting.url),
            );
        }
        self.check_rollbacks(directory).await?;
        Ok(())
    }

    async fn check_node(
        &mut self,
        directory: &Directory,
        node: &NodeInfo,
        shards: &mut HashMap<String, String>,
    ) {
        let subject = format!("node {}", node.url);
        if node.url.parse().is_ok_and(|url: BaseUrl| !url.is_confidential()) {
            self.add(
                Level::Warning,
                &subject,
                "plain http: Hawk signs users' data and does not hide it; use https",
            );
        }
        let status = match directory.nodes.status(&node.url).await {
            Ok(status) => status,
            Err(error) => {
                return self.add(if node.downed { Level::Warning } else { Level::Error }, &subject, error);
            }
        };
        if let Some(problem) = &status.problem {
            self.add(Level::Error, &subject, format!("it cannot write to its shard: {problem}"));
        }
        if let Err(error) = directory.nodes.check_commons(&node.url, &status).await {
            self.add(Level::Error, &subject, error);
        }
        if status.protocol != PROTOCOL {
            let older = if status.protocol < PROTOCOL { "that node" } else { "this machine" };
            let detail = format!(
                "it speaks internal protocol {}, and this build {PROTOCOL}; calls to it wait and moves are refused until you upgrade {older}",
                status.protocol
            );
            self.add(Level::Error, &subject, detail);
        } else if let Err(error) = directory.nodes.standing(&node.url).await {
            self.add(Level::Error, &subject, error);
        }
        if let Some(twin) = shards.insert(status.shard_id, node.url.clone()) {
            self.add(
                Level::Warning,
                &subject,
                format!("it serves the same shard as {twin}; replicas share one URL"),
            );
        }
        match (status.time - Clock::system().millis()).abs() / 1000 {
            0..CLOCK_WARNING_SECONDS => self.add(
                Level::Ok,
                &subject,
                format!("version {}; its secret and its clock are right", status.version),
            ),
            skew => {
                let level = if skew < MAX_SKEW_SECONDS { Level::Warning } else { Level::Error };
                self.add(
                    level,
                    &subject,
                    format!("its clock is {skew} s from this machine's; run NTP on both"),
                );
            }
        }
    }
}
