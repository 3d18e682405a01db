//! One simulated user: their token, their signed requests, and what they know their number to be.

use std::time::Duration;

use eyrie_shared::hawk::{self, Artifacts};
use eyrie_shared::wire::ErrorBody;
use eyrie_shared::{BaseUrl, Clock, Secret};
use serde::Deserialize;

use crate::connection::{Connections, Request};
use crate::ledger::Ledger;

/// Steps that one request may take to follow an expiry or a move.
const MAX_DETOURS: u32 = 1000;

/// A reply's code and `status`, or what broke the connection.
pub(crate) type Cause = String;

pub(crate) struct User {
    server: BaseUrl,
    login_path: String,
    login_headers: String,
    token: Option<Token>,
    pub acknowledged: u64,
    /// The keys of increments, or of scores, whose outcome is unknown.
    pub unsettled: Vec<u64>,
    /// Requests that were sent again after an expiry or a move.
    pub detours: u64,
    pub ledger: Ledger,
    /// A replica of the user's node, to send their requests to instead.
    pub replica: Option<BaseUrl>,
}

struct Token {
    id: String,
    key: Secret,
    node: BaseUrl,
    /// The path of `api_endpoint`.
    path: String,
    uid: i64,
}

impl User {
    pub fn new(server: &BaseUrl, assertion: &str, for_sync: bool) -> Self {
        let (service, key_id) = if for_sync { ("sync/1.5", "x-keyid: 1-qqo\r\n") } else { ("app/1.0", "") };
        Self {
            server: server.clone(),
            login_path: format!("{}/1.0/{service}", server.prefix()),
            login_headers: format!("authorization: Bearer {assertion}\r\n{key_id}"),
            token: None,
            acknowledged: 0,
            unsettled: Vec::new(),
            detours: 0,
            ledger: Ledger::default(),
            replica: None,
        }
    }

    pub fn uid(&self) -> i64 {
        self.token.as_ref().map_or(0, |token| token.uid)
    }

    /// Asks for a token, and gives the reply.
    pub async fn ask<'a>(&self, connections: &'a mut Connections) -> Result<&'a [u8], Cause> {
        expect(
            &[200],
            connections
                .send(
                    &self.server,
                    Request { method: "GET", path: &self.login_path, headers: &self.login_headers, body: "" },
                )
                .await,
        )
    }

    pub async fn sign_in(&mut self, connections: &mut Connections) -> Result<(), Cause> {
        #[derive(Deserialize)]
        struct Reply {
            id: String,
            key: Secret,
            uid: i64,
            api_endpoint: BaseUrl,
        }

        let Reply { id, key, uid, api_endpoint } =
            serde_json::from_slice(self.ask(connections).await?).map_err(|_| "unreadable token")?;
        let node = api_endpoint.origin().parse().map_err(|_| "unreadable token")?;
        self.token = Some(Token { id, key, node, path: api_endpoint.prefix().to_owned(), uid });
        Ok(())
    }

    /// Sends a request that should succeed, following expiry and moves as a client does.
    pub async fn call(
        &mut self,
        connections: &mut Connections,
        request: [&str; 3],
        headers: &str,
    ) -> Result<Vec<u8>, Cause> {
        self.call_expecting(&[200], connections, request, headers).await
    }

    /// Like [`User::call`], for a request that should get one of these codes.
    pub async fn call_expecting(
        &mut self,
        codes: &[u16],
        connections: &mut Connections,
        request: [&str; 3],
        headers: &str,
    ) -> Result<Vec<u8>, Cause> {
        for _ in 0..MAX_DETOURS {
            match expect(codes, self.send(connections, request, headers, None).await) {
                // A Sync node gives only the code.
                Err(cause) if matches!(&*cause, "401 expired-token" | "401 wrong-node" | "401") => {
                    self.sign_in(connections).await?
                }
                Err(cause) if matches!(&*cause, "503 moving" | "503") => {
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                outcome => return outcome.map(<[u8]>::to_vec),
            }
            self.detours += 1;
        }
        Err("stuck in a move".into())
    }

    pub async fn increment(&mut self, connections: &mut Connections, key: u64) -> Result<(), Cause> {
        let outcome = self
            .call(connections, ["POST", "/game/increment", ""], &format!("idempotency-key: {key:x}\r\n"))
            .await;
        match outcome {
            Ok(_) => self.acknowledged += 1,
            Err(_) => self.unsettled.push(key),
        }
        outcome.map(drop)
    }

    /// Settles the increments that may or may not have counted, and tells whether the number is right.
    pub async fn check(&mut self, connections: &mut Connections) -> Result<bool, Cause> {
        for key in std::mem::take(&mut self.unsettled) {
            self.increment(connections, key).await?;
        }
        let game: serde_json::Value =
            serde_json::from_slice(&self.call(connections, ["GET", "/game", ""], "").await?)
                .unwrap_or_default();
        Ok(game["number"] == self.acknowledged)
    }

    /// Sends one of three requests that must be refused.
    pub async fn misbehave(&mut self, connections: &mut Connections, kind: u32) -> Result<(), Cause> {
        let (code, reply) = match kind {
            0 => (401, self.send(connections, ["GET", "/game", ""], "", Some(&Secret::new("forged"))).await),
            1 => {
                self.call(connections, ["GET", "/game", ""], "").await?;
                (401, connections.resend(&self.token.as_ref().ok_or("no token")?.node).await)
            }
            _ => (400, self.send(connections, ["PUT", "/game", "{"], "", None).await),
        };
        match expect(&[code], reply) {
            Err(cause) if cause != "401 expired-token" => Err(format!("a bad request got {cause}")),
            _ => Ok(()),
        }
    }

    async fn send<'a>(
        &self,
        connections: &'a mut Connections,
        [method, path, body]: [&str; 3],
        headers: &str,
        other_key: Option<&Secret>,
    ) -> std::io::Result<(u16, &'a [u8])> {
        let Token { id, key, node, path: endpoint, .. } =
            self.token.as_ref().ok_or(std::io::ErrorKind::NotConnected)?;
        let (path, ts, nonce) = (
            format!("{endpoint}{path}"),
            Clock::system().seconds().to_string(),
            format!("{:x}", rand::random::<u64>()),
        );
        let artifacts = Artifacts {
            method,
            host: node.host(),
            port: node.port(),
            resource: &path,
            ts: &ts,
            nonce: &nonce,
            app: None,
            dlg: None,
        };
        let hash = (!body.is_empty()).then(|| hawk::payload_hash(b"application/json", body.as_bytes()));
        let headers = format!(
            "authorization: {}\r\n{headers}",
            artifacts.authorization(id, other_key.unwrap_or(key), hash.as_deref())
        );
        connections
            .send(
                self.replica.as_ref().unwrap_or(node),
                Request { method, path: &path, headers: &headers, body },
            )
            .await
    }
}

fn expect<'a>(wanted: &[u16], reply: std::io::Result<(u16, &'a [u8])>) -> Result<&'a [u8], Cause> {
    match reply.map_err(|error| error.kind().to_string())? {
        (code, body) if wanted.contains(&code) => Ok(body),
        (code, body) => Err(serde_json::from_slice(body)
            .map_or(code.to_string(), |error: ErrorBody| format!("{code} {}", error.status))),
    }
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(reply: &'a [u8]) -> Result<T, Cause> {
    serde_json::from_slice(reply).map_err(|_| "unreadable reply".into())
}
