//! Asking a node what it is and how it fares, for an operator.

use std::time::Duration;

use eyrie_shared::BaseUrl;
use eyrie_shared::gate::NodeStatus;
use eyrie_shared::insight::Minute;
use futures_util::future::join_all;
use serde_json::Value;

use super::{Caller, Kind, NodeChange, NodeInfo, Nodes, canonical, find_with_gates};
use crate::error::DirectoryError;
use crate::service::Service;

const PATIENCE: Duration = Duration::from_secs(2);

impl Nodes {
    /// Registers a node for an operator. One of Eyrie's gets no users until it has answered.
    pub async fn meet_and_add(
        &self,
        service: Service,
        url: &BaseUrl,
        mut columns: NodeChange,
    ) -> Result<NodeInfo, DirectoryError> {
        if service == Service::Sync && columns.kind.is_none() {
            let version = self.ask(url.as_str(), "/__version__").await;
            columns.kind = version.is_some_and(|version| version["source"] == "eyrie").then_some(Kind::Eyrie);
        }
        let mut problem = None;
        if service == Service::App || columns.kind == Some(Kind::Eyrie) {
            problem = match self.meet(service, url).await {
                Ok(status) => self.check_commons(url.as_str(), &status).await.map(|()| status.problem)?,
                Err(error) => Some(error.to_string()),
            };
        }
        self.add_with_problem(service, url, columns, problem).await
    }

    /// Whether a storage server of either kind answers at `url`, however ill, unless its shard is known to be another.
    pub async fn is_serving(&self, url: &str) -> Result<bool, DirectoryError> {
        let own_url = canonical(url);
        if self.store.read(move |conn| Ok(find_with_gates(conn, &own_url)?)).await?.is_some() {
            match self.status(url).await {
                Ok(_) => return Ok(true),
                Err(DirectoryError::Stuck(_)) => return Ok(false),
                Err(DirectoryError::Node { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        // A proxy in front of a dead server answers too, but not with a heartbeat.
        Ok(self.ask(url, "/__heartbeat__").await.is_some_and(|heartbeat| heartbeat.get("database").is_some()))
    }

    /// Fails if the node at `url` answers, since what it holds is then not lost.
    pub async fn check_lost(&self, url: &str) -> Result<(), DirectoryError> {
        if self.is_serving(url).await? {
            return Err(DirectoryError::Conflict(format!(
                "{url} answers, and this would leave its data behind; \
                 an ordinary move or drain keeps the data (`eyrie users move`, `eyrie nodes drain`; --force gives it up all the same)"
            )));
        }
        Ok(())
    }

    /// The last hour of each of Eyrie's own nodes, or `None` for one that does not answer.
    pub async fn traffic(&self) -> Result<Vec<(String, Option<Vec<Minute>>)>, DirectoryError> {
        let nodes = self.store.read(|conn| Ok(super::with_gates(conn)?)).await?;
        let answers = join_all(nodes.iter().map(|node| self.client.traffic(&node.url))).await;
        Ok(nodes.into_iter().zip(answers).map(|(node, minutes)| (node.url, minutes.ok())).collect())
    }

    async fn meet(&self, service: Service, url: &BaseUrl) -> Result<NodeStatus, DirectoryError> {
        let client = self.client.assuming(service);
        let status =
            client.check_shard(url.as_str(), client.status_under_signing_secret(url.as_str()).await?).await?;
        // A node of another protocol is added all the same, and `doctor` reports it.
        let _ = client.greet(url.as_str(), Caller::default()).await;
        Ok(status)
    }

    /// The JSON reply of one of the routes that need no credentials.
    async fn ask(&self, url: &str, path: &str) -> Option<Value> {
        let reply = self.client.http.get(format!("{}{path}", canonical(url))).timeout(PATIENCE).send().await;
        let body = eyrie_shared::outbound::read_limited(reply.ok()?, 1 << 16).await;
        serde_json::from_slice(&body.ok()?).ok()
    }
}
