//! The operator's API.

use super::*;

impl Cluster {
    /// Launches it with an assignment server.
    pub async fn with_assignment(self) -> Self {
        let mut cluster = self.launch().await;
        cluster.start(Role::Assignment).await;
        cluster
    }

    pub async fn api(&self, method: &str, path: &str, body: Value) -> Answer {
        let call = request(method, &format!("{}/api{path}", self.assignment)).bearer_auth(ADMIN_TOKEN);
        send(if body.is_null() { call } else { call.json(&body) }).await
    }

    pub async fn api_get(&self, path: &str) -> Value {
        self.api("GET", path, Value::Null).await.ok()
    }
}
