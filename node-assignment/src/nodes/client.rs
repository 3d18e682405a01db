//! Signed calls from the directory to a node.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use eyrie_shared::db::Space;
use eyrie_shared::gate::{self, GateCall, GateReply, Handout, ListedGate, NodeStatus};
use eyrie_shared::greeting::{self, Answer, Greeting};
use eyrie_shared::hawk::{self, Outgoing};
use eyrie_shared::http::{Refusal, SERVER_AUTHORIZATION};
use eyrie_shared::insight::{self, Contents, Look, Minute};
use eyrie_shared::wire::ErrorBody;
use eyrie_shared::{BaseUrl, Secret, Uid, keys, outbound};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderName, WWW_AUTHENTICATE};
use reqwest::{Method, StatusCode, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::download::{self, Download};
use super::marks::{MarkRow, Standing};
use super::shard_ids::ShardIds;
use super::{Caller, canonical, find_with_gates};
use crate::error::{CallError, DirectoryError};
use crate::service::Service;
use crate::settings::DirectorySettings;
use crate::store::DirectoryDb;

const JSON: &str = "application/json";
const OTHER_PROTOCOL: &str =
    "it may speak another internal protocol than this process; `eyrie doctor` says which to upgrade";
const STATUS_PATIENCE: Duration = Duration::from_secs(2);
/// Another process may advance the mark while a call is on its way.
const MAX_ROUNDS: usize = 16;
pub(crate) const GATE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct NodeClient {
    pub http: reqwest::Client,
    pub shard_ids: ShardIds,
    pub(super) store: DirectoryDb,
    pub(super) deferring_until: Arc<Mutex<HashMap<String, Instant>>>,
    /// For the nodes of this process.
    local_http: reqwest::Client,
    /// The service of every node that is called, in place of the one that the directory has for it.
    service: Option<Service>,
    /// Where a snapshot goes.
    download: Option<Download>,
}

struct Call {
    method: Method,
    /// What is signed.
    url: Url,
    /// Where it is sent instead, for a node of this process.
    local_address: Option<Url>,
    body: Bytes,
    patience: Duration,
}

enum Reply {
    Body(Vec<u8>),
    OtherKey,
    /// The node refused our timestamp. This is the time on its own clock.
    Stale(i64),
}

impl NodeClient {
    pub fn new(store: &DirectoryDb) -> reqwest::Result<Self> {
        Ok(Self {
            http: outbound::client()?,
            shard_ids: ShardIds::new(store),
            store: store.clone(),
            local_http: outbound::client_for_own_port()?,
            service: None,
            download: None,
            deferring_until: Arc::default(),
        })
    }

    /// For a node that is not registered as one of Eyrie's own.
    pub fn assuming(&self, service: Service) -> Self {
        Self { service: Some(service), ..self.clone() }
    }

    /// Its calls for a snapshot save the reply, and give its checksum.
    pub(super) fn saving(&self, download: Download) -> Self {
        Self { download: Some(download), ..self.clone() }
    }

    /// Sends the calls of different users as one, which the node applies in one transaction.
    pub async fn gate_all(
        &self,
        node: &str,
        calls: &[GateCall],
        handout: Handout,
    ) -> Result<Vec<GateReply>, DirectoryError> {
        let query = match handout {
            Handout::IfSmall => "?data=if-small",
            Handout::Nothing => "",
        };
        let replies: Vec<GateReply> =
            self.post(node, &format!("{}{query}", gate::GATES_PATH), &calls, GATE_PATIENCE).await?;
        if !replies.iter().map(|reply| reply.gate.uid).eq(calls.iter().map(|call| call.uid)) {
            let cause = CallError::Refused("for other users than it was asked about".into());
            return Err(DirectoryError::Node { url: node.to_owned(), cause });
        }
        Ok(replies)
    }

    /// A call that changes the shard.
    pub async fn post<T: DeserializeOwned>(
        &self,
        node: &str,
        path: &str,
        body: &impl Serialize,
        patience: Duration,
    ) -> Result<T, DirectoryError> {
        self.call_in_step(node, Method::POST, path, to_json(body)?, patience, Standing::takes_calls).await
    }

    /// Like [`NodeClient::post`], to a node whose shard has no mark.
    pub(super) async fn post_unmarked<T: DeserializeOwned>(
        &self,
        node: &str,
        path: &str,
        body: &impl Serialize,
        patience: Duration,
    ) -> Result<T, DirectoryError> {
        self.call(node, Method::POST, path, to_json(body)?, patience).await
    }

    pub async fn gates(&self, node: &str, after: Uid, limit: u16) -> Result<Vec<ListedGate>, DirectoryError> {
        let path = format!("{}?after={after}&limit={limit}", gate::GATES_PATH);
        self.call_in_step(node, Method::GET, &path, Bytes::new(), GATE_PATIENCE, Standing::is_ours).await
    }

    pub async fn roster(&self, node: &str) -> Result<Option<String>, DirectoryError> {
        self.call(node, Method::GET, gate::ROSTER_PATH, Bytes::new(), GATE_PATIENCE).await
    }

    pub(super) async fn send_greeting(
        &self,
        node: &str,
        shard: &str,
        greeting: &Greeting,
    ) -> Result<Answer, DirectoryError> {
        let patience = if greeting.next == greeting.known { STATUS_PATIENCE } else { GATE_PATIENCE };
        let (call, query) =
            ((Method::POST, greeting::PATH, to_json(greeting)?), [("shard", shard.to_owned())]);
        self.call_with(node, call, &query, patience).await
    }

    pub async fn status(&self, node: &str) -> Result<NodeStatus, DirectoryError> {
        self.call(node, Method::GET, gate::STATUS_PATH, Bytes::new(), STATUS_PATIENCE).await
    }

    pub async fn usage(&self, node: &str, uids: &[Uid]) -> Result<Vec<u64>, DirectoryError> {
        self.call(node, Method::POST, gate::USAGE_PATH, to_json(&uids)?, STATUS_PATIENCE).await
    }

    pub async fn space(&self, node: &str) -> Result<Space, DirectoryError> {
        self.call(node, Method::GET, gate::SPACE_PATH, Bytes::new(), STATUS_PATIENCE).await
    }

    pub async fn records(&self, node: &str, look: &Look) -> Result<Contents, DirectoryError> {
        self.call(node, Method::POST, insight::RECORDS_PATH, to_json(look)?, GATE_PATIENCE).await
    }

    pub async fn traffic(&self, node: &str) -> Result<Vec<Minute>, DirectoryError> {
        self.call(node, Method::GET, insight::TRAFFIC_PATH, Bytes::new(), STATUS_PATIENCE).await
    }

    pub async fn refusals(&self, node: &str) -> Result<Vec<Refusal>, DirectoryError> {
        self.call(node, Method::GET, gate::REFUSALS_PATH, Bytes::new(), STATUS_PATIENCE).await
    }

    pub async fn report_restore(&self, node: &str) -> Result<(), DirectoryError> {
        self.call(node, Method::POST, gate::RESTORED_PATH, Bytes::new(), GATE_PATIENCE).await
    }

    /// Like [`NodeClient::status`], but only under the secret that signs tokens now.
    pub async fn status_under_signing_secret(&self, node: &str) -> Result<NodeStatus, DirectoryError> {
        let mut settings = DirectorySettings::clone(&self.store.settings);
        settings.master_secrets.truncate(1);
        Self { store: DirectoryDb { settings: Arc::new(settings), ..self.store.clone() }, ..self.clone() }
            .status(node)
            .await
    }

    /// A call that the node takes only from the directory that its shard follows.
    async fn call_in_step<T: DeserializeOwned>(
        &self,
        node: &str,
        method: Method,
        path: &str,
        body: Bytes,
        patience: Duration,
        is_fit: fn(Standing) -> bool,
    ) -> Result<T, DirectoryError> {
        let (url, mut round) = (canonical(node), 0);
        self.defer_to_others(&url).await;
        loop {
            let MarkRow { shard_id, known, next, standing, .. } = self.mark_at(&url).await?;
            // Nothing mends a node that was removed, and its last calls must still reach it.
            let own_url = url.clone();
            if !is_fit(standing)
                && (!standing.is_ours()
                    || self.store.read(move |conn| Ok(find_with_gates(conn, &own_url)?)).await?.is_some())
            {
                return Err(out_of_step(node, standing));
            }
            let query =
                [("shard", shard_id), ("known", known.nonce.to_string()), ("next", next.nonce.to_string())];
            match self.call_with(node, (method.clone(), path, body.clone()), &query, patience).await {
                Err(DirectoryError::Node { cause: CallError::OtherMark(_), .. }) if round < MAX_ROUNDS => {
                    round += 1
                }
                outcome => return outcome,
            }
            self.greet(node, Caller::default()).await?;
        }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        node: &str,
        method: Method,
        path: &str,
        body: Bytes,
        patience: Duration,
    ) -> Result<T, DirectoryError> {
        let shard = self.shard_ids.of(&canonical(node)).await?.1.map(|shard| ("shard", shard.shard_id));
        self.call_with(node, (method, path, body), shard.as_slice(), patience).await
    }

    async fn call_with<T: DeserializeOwned>(
        &self,
        node: &str,
        (method, path, body): (Method, &str, Bytes),
        query: &[(&str, String)],
        patience: Duration,
    ) -> Result<T, DirectoryError> {
        let (service, _) = self.shard_ids.of(&canonical(node)).await?;
        let attempt = async {
            let unusable = |error: &dyn ToString| CallError::Unreachable(error.to_string());
            let base: BaseUrl = node.parse().map_err(|error| unusable(&error))?;
            let mut url: Url = format!("{base}{path}").parse().map_err(|error| unusable(&error))?;
            for (name, value) in query {
                url.query_pairs_mut().append_pair(name, value);
            }
            if let Some(file) = self.store.file_identity() {
                url.query_pairs_mut().append_pair("file", &file.to_string());
            }
            let local = self.store.settings.local_nodes.get(base.as_str());
            let local = local.map(|origin| format!("{origin}{}", &url[url::Position::BeforePath..]).parse());
            let local_address = local.transpose().map_err(|error| unusable(&error))?;
            let call = Call { method, url, local_address, body, patience };
            let body = self.send_under_any_secret(self.service.unwrap_or(service), &base, &call).await?;
            serde_json::from_slice(&body)
                .map_err(|error| CallError::Refused(format!("with an unknown body: {error}")))
        };
        attempt.await.map_err(|cause| DirectoryError::Node { url: node.to_owned(), cause })
    }

    /// During a rotation, the node may hold any one of our secrets.
    async fn send_under_any_secret(
        &self,
        service: Service,
        node: &BaseUrl,
        call: &Call,
    ) -> Result<Vec<u8>, CallError> {
        for secret in self.store.settings.node_secrets(service, node) {
            let key = keys::internal_key(&secret);
            let mut reply = self.send(call, &key, self.store.clock.seconds()).await?;
            if let Reply::Stale(seconds) = reply {
                reply = self.send(call, &key, seconds).await?;
            }
            match reply {
                Reply::Body(body) => return Ok(body),
                Reply::OtherKey => {}
                Reply::Stale(_) => return Err(CallError::Refused("that its own time is stale".into())),
            }
        }
        Err(CallError::WrongSecret)
    }

    async fn send(&self, call: &Call, key: &Secret, seconds: i64) -> Result<Reply, CallError> {
        let signing = Outgoing::new(call.method.as_str(), &call.url, seconds);
        let hash = hawk::payload_hash(JSON.as_bytes(), &call.body);
        let (http, address) =
            call.local_address.as_ref().map_or((&self.http, &call.url), |own| (&self.local_http, own));
        let sending = (http.request(call.method.clone(), address.clone()))
            .header(AUTHORIZATION, signing.authorization(gate::CALLER_ID, key, Some(&hash)))
            .header(CONTENT_TYPE, JSON)
            .body(call.body.clone())
            .timeout(call.patience)
            .send();
        // A greeting may come first.
        let download =
            self.download.as_ref().filter(|_| call.url.path().ends_with(eyrie_shared::snapshot::PATH));
        let until_reply = if download.is_some() { download::SILENCE } else { call.patience };
        let response = (tokio::time::timeout(until_reply, sending).await)
            .map_err(|_| CallError::Unreachable("timed out".into()))?
            .map_err(|error| CallError::Unreachable(outbound::describe(&error)))?;
        if let Some(download) = download.filter(|_| response.status().is_success()) {
            let is_signed =
                |signature: &str, hash: &str| signing.artifacts().verifies_reply(key, signature, hash);
            let checksum = download.receive(response, is_signed).await?;
            return Ok(Reply::Body(serde_json::to_vec(&checksum).unwrap_or_default()));
        }

        let (status, headers) = (response.status(), response.headers().clone());
        let header =
            |name: HeaderName| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let body =
            outbound::read_limited(response, gate::MAX_BODY_BYTES).await.map_err(CallError::Unreachable)?;
        if status == StatusCode::UNAUTHORIZED {
            return Ok(
                hawk::challenge_time(key, header(WWW_AUTHENTICATE)).map_or(Reply::OtherKey, Reply::Stale)
            );
        }
        if !status.is_success() {
            let error: Option<ErrorBody> = serde_json::from_slice(&body).ok();
            let refusal = match status {
                StatusCode::CONFLICT => CallError::CannotMove,
                StatusCode::NOT_FOUND => {
                    return Err(CallError::Refused(format!("{status}; {OTHER_PROTOCOL}")));
                }
                _ if error.as_ref().is_some_and(|error| error.status == gate::STILL_DROPPING) => {
                    CallError::StillDropping
                }
                _ if error.as_ref().is_some_and(|error| error.status == greeting::OTHER_MARK) => {
                    CallError::OtherMark
                }
                _ => CallError::Refused,
            };
            let why = error.map(|error| format!(": {}", error.description()));
            return Err(refusal(format!("{status}{}", why.unwrap_or_default())));
        }
        let hash = hawk::payload_hash(header(CONTENT_TYPE).as_bytes(), &body);
        if !signing.artifacts().verifies_reply(key, header(SERVER_AUTHORIZATION), &hash) {
            return Err(CallError::Refused("without a valid signature".into()));
        }
        Ok(Reply::Body(body))
    }
}

pub(super) fn out_of_step(url: &str, standing: Standing) -> DirectoryError {
    DirectoryError::Node {
        url: url.to_owned(),
        cause: CallError::OutOfStep(standing.problem().unwrap_or_default()),
    }
}

fn to_json(body: &impl Serialize) -> Result<Bytes, DirectoryError> {
    serde_json::to_vec(body).map(Bytes::from).map_err(|error| DirectoryError::Invalid(error.to_string()))
}

/// Repeats a call for as long as the node is deleting the rows that are in its way.
pub(crate) async fn until_dropped<T, Call: Future<Output = Result<T, DirectoryError>>>(
    call: impl Fn() -> Call,
) -> Result<T, DirectoryError> {
    loop {
        match call().await {
            Err(DirectoryError::Node { cause: CallError::StillDropping(_), .. }) => {}
            outcome => return outcome,
        }
    }
}
