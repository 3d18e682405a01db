//! Taking stores of any kind back in time, and waiting for what follows.

use diesel::connection::SimpleConnection;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::{Filter, Row, Table};

use super::*;

/// Every row of a store, at one moment.
#[derive(Clone)]
pub struct Snapshot(Vec<(String, Vec<Row>)>);

fn table(conn: &mut Connection, name: &str) -> Table {
    Table::new(conn.dialect(), name, &conn.columns_of(name).unwrap())
}

impl Store {
    pub fn snapshot(&self) -> Snapshot {
        let names = self.texts(self.pick(
            "SELECT name AS v FROM sqlite_master WHERE type = 'table' AND name <> 'sqlite_sequence'",
            "SELECT table_name AS v FROM information_schema.tables WHERE table_schema = DATABASE()",
            "SELECT table_name::text AS v FROM information_schema.tables WHERE table_schema = current_schema()",
        ));
        let conn = &mut self.connect();
        conn.begin_snapshot().unwrap();
        let read = |name: String| {
            let rows = table(conn, &name).select(conn, &Filter::default()).unwrap();
            (name, rows)
        };
        Snapshot(names.into_iter().map(read).collect())
    }

    /// In one transaction, so servers may be running, as in a failover.
    pub fn go_back_to(&self, snapshot: &Snapshot) {
        // A server's write may get in the way on a database server.
        let attempt = || {
            let conn = &mut self.connect();
            conn.batch_execute(self.pick("BEGIN IMMEDIATE", "BEGIN", "BEGIN"))?;
            for (name, rows) in &snapshot.0 {
                let table = table(conn, name);
                table.delete(conn, &Filter::default())?;
                table.insert(conn, rows)?;
            }
            Ok::<(), eyrie_shared::db::DbError>(conn.batch_execute("COMMIT")?)
        };
        attempt().or_else(|_| attempt()).or_else(|_| attempt()).unwrap();
    }
}

impl Cluster {
    pub async fn until_standing(&self, node: usize, standing: &str) {
        let directory = self.open_directory().await;
        eventually(&format!("node {node} is {standing}"), async || {
            let shards = directory.recovery.shards().await.unwrap();
            shards.iter().any(|shard| shard.url == self.nodes[node].url && json!(shard.standing) == standing)
        })
        .await;
    }

    /// Whether each node is in step with the directory, as it says now, and serves.
    pub async fn is_recovered(&self) -> bool {
        let directory = self.open_directory().await;
        for node in &self.nodes {
            let is_in_step =
                directory.nodes.standing(&node.url).await.is_ok_and(|standing| standing.problem().is_none());
            if !is_in_step || get(&format!("{}/__heartbeat__", node.url)).await.code != 200 {
                return false;
            }
        }
        !directory.store.needs_recovery().await.unwrap() && self.directory.count("eyrie_outbox") == 0
    }

    pub async fn until_recovered(&self) {
        eventually("the stores agree again", async || self.is_recovered().await).await;
        eventually("the extensions have heard of it", async || {
            let mut shards = self.nodes.iter().map(|node| node.shard.count("eyrie_restores"));
            shards.all(|waiting| waiting == 0)
        })
        .await;
    }

    /// What the token server tells `subject` of the account that their device had before.
    pub async fn previous_account(&self, subject: &str, uid: i64) -> Value {
        let url = format!("{}/1.0/app/1.0?previous_uid={uid}", self.token_server);
        send(request("GET", &url).bearer_auth(self.signer.jwt(&self.claims(subject)))).await.ok()["previous_account"].take()
    }
}
