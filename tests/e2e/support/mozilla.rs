//! A token server that is set up as Mozilla's is, with a stand-in for Mozilla accounts.

use eyrie::{Mode, Servers, Settings};
use reqwest::RequestBuilder;

use super::*;

pub const SECRET: &str = "example-master-secret";
pub const SCOPE: &str = "https://identity.mozilla.com/apps/oldsync";
pub const NODE: &str = "https://example.com";

pub struct Mozilla {
    pub url: String,
    pub db: Store,
    pub manual: ManualClock,
    pub accounts: StandIn,
    pub environment: Vec<(String, String)>,
    pub folder: tempfile::TempDir,
}

impl Mozilla {
    /// A running server with one node.
    pub async fn new() -> Self {
        Self::plan().await.launch().await
    }

    /// The stand-in has no usable key, and takes each token for the JSON of its own answer.
    pub async fn plan() -> Self {
        let accounts = StandIn::new(|received| match received.uri.path() {
            "/v1/jwks" => reply(200, json!({"keys": [{"fake": "RSA key"}]})),
            _ => match serde_json::from_str::<Value>(received.json()["token"].as_str().unwrap()) {
                Ok(answer) => reply(answer["code"].as_u64().unwrap_or(200) as u16, answer),
                Err(_) => reply(400, json!({"errno": 108})),
            },
        });
        let (folder, port, accounts) = (tempfile::tempdir().unwrap(), free_ports(1), accounts.await);
        let (db, oauth) = (Store::new(folder.path(), "tokenserver"), accounts.url.clone());
        let url = db.url.clone();
        let environment = vec![("EYRIE_DIRECTORY__SMALL_UIDS".to_owned(), "true".to_owned())];
        Self { url: local(port), db, manual: ManualClock::new(), accounts, environment, folder }
            .with("PORT", port)
            .with("MASTER_SECRET", SECRET)
            .with("SYNCSTORAGE__ENABLED", false)
            .with("TOKENSERVER__DATABASE_URL", url)
            .with("TOKENSERVER__FXA_OAUTH_SERVER_URL", oauth)
            .with("TOKENSERVER__FXA_EMAIL_DOMAIN", "fxa")
            .with("TOKENSERVER__INIT_NODE_URL", NODE)
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.environment.push((format!("SYNC_{name}"), value.to_string()));
        self
    }

    pub fn with_real_uids(mut self) -> Self {
        self.environment.retain(|(name, _)| name.starts_with("SYNC_"));
        self
    }

    pub fn with_key(self, rank: &str, signer: &Signer) -> Self {
        let jwk = with(signer.jwk(), json!({"alg": "RS256", "use": "sig", "fxa_created_at": "1"}));
        jwk.as_object().unwrap().iter().fold(self, |plan, (member, value)| {
            plan.with(
                &format!("TOKENSERVER__FXA_OAUTH_{rank}_JWK__{}", member.to_uppercase()),
                value.as_str().unwrap(),
            )
        })
    }

    pub async fn launch(self) -> Self {
        Servers::start(&Settings::read(None, &self.environment).unwrap(), Mode::Serve, self.manual.clock())
            .await
            .unwrap();
        self
    }

    pub fn now(&self) -> i64 {
        self.manual.clock().millis()
    }

    pub fn request(&self, path: &str, token: &str, key_id: &str) -> RequestBuilder {
        request("GET", &format!("{}{path}", self.url)).bearer_auth(token).header("x-keyid", key_id)
    }

    pub async fn present(&self, token: &str) -> Answer {
        send(self.request("/1.0/sync/1.5", token, "1234-qqo")).await
    }

    /// Asks as `user`, with a generation, a keys_changed_at and a client state in hex.
    pub async fn ask(
        &self,
        user: &str,
        generation: impl Into<Option<i64>>,
        keys: i64,
        state: &str,
    ) -> Answer {
        let bytes: Vec<u8> = (0..state.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&state[at..at + 2], 16).unwrap())
            .collect();
        send(self.request(
            "/1.0/sync/1.5",
            &token(user, generation.into()),
            &format!("{keys}-{}", b64(bytes)),
        ))
        .await
    }

    pub async fn uid(&self, user: &str, generation: impl Into<Option<i64>>, keys: i64, state: &str) -> i64 {
        self.ask(user, generation, keys, state).await.ok()["uid"].as_i64().unwrap()
    }

    pub fn service(&self) -> i64 {
        self.db.column("id", "services WHERE service = 'sync-1.5'")[0]
    }

    /// Adds a row with plain SQL. `values` are generation, keys_changed_at, client_state, created_at, replaced_at, nodeid.
    pub fn add_user(&self, user: &str, values: &str) -> i64 {
        let columns =
            "service, email, generation, keys_changed_at, client_state, created_at, replaced_at, nodeid";
        self.db.sql(&format!(
            "INSERT INTO users ({columns}) VALUES ({}, '{user}@fxa', {values})",
            self.service()
        ));
        self.db.column("MAX(uid)", "users")[0]
    }

    /// Replaces the nodes with ones named `https://nID`: available, current_load, capacity, downed, backoff.
    pub fn set_nodes(&self, nodes: &[&str]) {
        self.db.sql("DELETE FROM nodes");
        for (id, values) in (1..).zip(nodes) {
            self.db.sql(&format!(
                "INSERT INTO nodes VALUES ({id}, {}, 'https://n{id}', {values})",
                self.service()
            ));
        }
    }

    /// A row's generation, keys_changed_at and replaced_at.
    pub fn row(&self, uid: i64) -> [Option<i64>; 3] {
        ["generation", "keys_changed_at", "replaced_at"]
            .map(|column| self.db.numbers(&format!("SELECT {column} AS v FROM users WHERE uid = {uid}"))[0])
    }

    pub async fn eyrie(&self, command: &str) -> Result<String, String> {
        let mut command = eyrie_command(self.folder.path(), &command.split(' ').collect::<Vec<_>>());
        command.envs(self.environment.clone());
        finish(command).await
    }
}

pub fn token(user: &str, generation: Option<i64>) -> String {
    json!({"user": user, "scope": [SCOPE], "client_id": "c", "generation": generation}).to_string()
}

/// Asks as Firefox does, with the account's `keys`-th key, and an access token that `Signer::rsa(0)` has signed.
pub fn token_request(url: &str, subject: &str, keys: u8) -> RequestBuilder {
    let claims = json!({"sub": subject, "scope": SCOPE, "fxa-generation": keys, "iat": Clock::system().seconds(), "exp": 1_i64 << 40});
    let access_token = Signer::rsa(0).jwt_with(json!({"typ": "at+jwt"}), &claims);
    request("GET", url).bearer_auth(access_token).header("x-keyid", format!("{keys}-{}", b64([keys; 16])))
}

/// A token as tokenlib makes it from a secret that storage servers hold.
pub fn handmade_token(secret: &str, node: &str, uid: i64, clock: Clock) -> Session {
    let claims = json!({"uid": uid, "node": node, "expires": clock.seconds() + 3600, "salt": "s"});
    let token =
        eyrie_shared::token::TokenKey::new(eyrie_shared::Secret::new(secret)).issue(&claims, "s").unwrap();
    Session {
        id: token.id,
        key: token.key.expose().into(),
        uid,
        endpoint: format!("{node}/1.5/{uid}"),
        clock,
    }
}

/// The JSON inside a token.
pub fn payload(id: &str) -> Value {
    use base64::Engine;
    let bytes = base64::engine::general_purpose::URL_SAFE.decode(id).unwrap();
    serde_json::from_slice(&bytes[..bytes.len() - 32]).unwrap()
}
