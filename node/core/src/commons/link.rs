//! The commons as a node reaches it through the token server.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use eyrie_shared::commons::{Call, WAIT};
use eyrie_shared::db::{DatabaseSettings, DbError};
use eyrie_shared::gate::MAX_BODY_BYTES;
use eyrie_shared::http::ApiError;
use eyrie_shared::settings::SettingsError;
use eyrie_shared::wire::ErrorBody;
use eyrie_shared::{BaseUrl, Clock, Secret, Tasks, outbound};
use reqwest::StatusCode;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::Operation;
use super::news::{LONGEST_WAIT, News};
use crate::error::Error;

/// Between two waiting requests.
const PAUSE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_A_FAILURE: Duration = Duration::from_millis(400);
/// What a call gets beyond the database's own timeout.
const TRAVEL_TIME: Duration = Duration::from_secs(2);

pub struct Link {
    http: reqwest::Client,
    token_server: BaseUrl,
    node: BaseUrl,
    secrets: Vec<Secret>,
    patience: Duration,
    clock: Clock,
    pub(super) news: watch::Sender<News>,
}

impl Link {
    /// `node` is the caller's public URL, and `secrets` are its own.
    pub fn new(
        token_server: BaseUrl,
        node: BaseUrl,
        secrets: Vec<Secret>,
        database: DatabaseSettings,
        clock: Clock,
    ) -> Result<Arc<Self>, SettingsError> {
        let http = outbound::client().map_err(|error| SettingsError(error.to_string()))?;
        let patience = Duration::from_secs(database.timeout.get().into()) + TRAVEL_TIME;
        let news = watch::Sender::new(News {
            problem: Some("the token server has not answered yet".into()),
            ..News::default()
        });
        Ok(Arc::new(Self { http, token_server, node, secrets, patience, clock, news }))
    }

    /// Whether the token server takes this node's calls, and its commons is well.
    pub async fn check(&self, shard: &str) -> Result<(), String> {
        let unknown = self.news.borrow().clone();
        let news: News = self.call(Call { shard, operation: WAIT }, &unknown, self.patience).await?;
        news.problem.map_or(Ok(()), Err)
    }

    /// Keeps one request waiting for news.
    pub(super) fn start(self: &Arc<Self>, shard: &str, tasks: &Tasks) {
        let state = (Arc::clone(self), shard.to_owned());
        tasks.repeat("following the commons", PAUSE, &state, |(link, shard)| async move {
            let known = link.news.borrow().clone();
            let call = Call { shard: &shard, operation: WAIT };
            let outcome = link.call(call, &known, LONGEST_WAIT + link.patience).await;
            if let Err(error) = &outcome {
                link.news.send_modify(|news| news.problem = Some(String::clone(error)));
                tokio::time::sleep(PAUSE_AFTER_A_FAILURE).await;
            }
            outcome.map(|news| drop(link.news.send_replace(news)))
        });
    }

    pub(super) async fn run<Op: Operation>(&self, operation: &Op, shard: &str) -> Result<Op::Reply, Error> {
        let outcome: Result<Op::Reply, ApiError> = self
            .call(Call { shard, operation: Op::NAME }, operation, self.patience)
            .await
            .map_err(DbError::Unavailable)?;
        Ok(outcome?)
    }

    async fn call<T: DeserializeOwned>(
        &self,
        call: Call<'_>,
        body: &impl Serialize,
        patience: Duration,
    ) -> Result<T, String> {
        let failed = |why: String| format!("the token server {} {why}", self.token_server);
        let body = Bytes::from(serde_json::to_vec(body).map_err(|error| error.to_string())?);
        let mut refusal = String::new();
        // During a rotation, the token server may know any one of them.
        for secret in &self.secrets {
            let request = (self.http.post(format!("{}{}", self.token_server, call.path())))
                .header(AUTHORIZATION, call.sign(&self.node, secret, &body, self.clock.seconds()))
                .header(CONTENT_TYPE, "application/json");
            let reply = request.body(body.clone()).timeout(patience).send().await;
            let reply =
                reply.map_err(|error| failed(format!("does not answer: {}", outbound::describe(&error))))?;
            let status = reply.status();
            let text = outbound::read_limited(reply, MAX_BODY_BYTES)
                .await
                .map_err(|why| failed(format!("broke off: {why}")))?;
            if status.is_success() {
                return serde_json::from_slice(&text)
                    .map_err(|error| failed(format!("gave an unknown reply: {error}")));
            }
            refusal = match serde_json::from_slice::<ErrorBody>(&text) {
                _ if status == StatusCode::NOT_FOUND => {
                    "has no such route; it may speak another internal protocol, and `eyrie doctor` there says which to upgrade".into()
                }
                Ok(error) => format!("answered {status}: {}", error.description()),
                Err(_) => format!("answered {status}"),
            };
            if status != StatusCode::UNAUTHORIZED {
                break;
            }
        }
        Err(failed(refusal))
    }
}
