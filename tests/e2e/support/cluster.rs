use std::collections::HashMap;
use std::path::{Path, PathBuf};

use eyrie::{Mode, Servers, Settings};
use eyrie_client::{Client, ClientBuilder, Identity};
use eyrie_node_assignment::{Directory, Kind, NodeChange, Service};
use eyrie_shared::Secret;
use reqwest::RequestBuilder;

use super::*;

pub const MASTER: &str = "6f1d0c3b9a8e47f2b5c4d3e2f1a09876";
pub const ADMIN_TOKEN: &str = "9c8b7a6f5e4d3c2b1a0f9e8d7c6b5a49";
/// No address, so that no test asks an outside host for its configuration.
const ISSUER: &str = "urn:example:acme";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    TokenServer,
    Assignment,
    Node(usize),
    /// The token server and all nodes in one process.
    Machine,
}

enum Running {
    Here(Box<Servers>),
    Apart(Box<Process>),
}

pub const SYNC_TABLES: [&str; 7] = [
    "eyrie_record_stores",
    "eyrie_buckets",
    "eyrie_dropped_buckets",
    "eyrie_records",
    "eyrie_sync_batches",
    "eyrie_sync_staged",
    "eyrie_sync_moves",
];

/// Servers with a settings file each, and the provider `acme`. No node holds the master secret.
///
/// They run in this process on `manual`, or after [`Cluster::apart`] as real processes.
pub struct Cluster {
    running: HashMap<Role, Running>,
    pub manual: ManualClock,
    pub clock: Clock,
    apart: bool,
    /// The nodes reach the commons through the token server.
    joined: bool,
    pub token_server: String,
    pub assignment: String,
    pub nodes: Vec<TestNode>,
    pub directory: Store,
    pub commons: Store,
    pub signer: Signer,
    /// That of every node.
    pub service: Service,
    /// Overrides, as `("node__redis_url", …)`. Each role takes those of its own sections.
    pub settings: Vec<(String, String)>,
    /// More of the token server's file.
    pub more_settings: String,
    /// Changes what no file can set, as a role starts in this process.
    pub adjust: fn(Role, &mut Settings),
    folder: tempfile::TempDir,
}

pub struct TestNode {
    pub url: String,
    pub port: u16,
    pub shard: Store,
    pub capacity: i32,
}

impl Cluster {
    /// A running token server and `nodes` nodes.
    pub async fn of(nodes: usize) -> Self {
        Self::plan(nodes).launch().await
    }

    /// Nothing runs until [`Cluster::launch`].
    pub fn plan(nodes: usize) -> Self {
        let (folder, manual, signer) = (tempfile::tempdir().unwrap(), ManualClock::new(), Signer::ed());
        std::fs::write(folder.path().join("acme.json"), json!({"keys": [signer.jwk()]}).to_string()).unwrap();
        let node = |index| {
            let port = free_ports(1);
            TestNode {
                url: local(port),
                port,
                shard: Store::new(folder.path(), &format!("node{index}")),
                capacity: 1000,
            }
        };
        Self {
            running: HashMap::new(),
            clock: manual.clock(),
            manual,
            apart: false,
            joined: false,
            token_server: local(free_ports(1)),
            assignment: local(free_ports(1)),
            nodes: (0..nodes).map(node).collect(),
            directory: Store::new(folder.path(), "directory"),
            commons: Store::new(folder.path(), "commons"),
            signer,
            service: Service::App,
            settings: Vec::new(),
            more_settings: String::new(),
            adjust: |_, _| {},
            folder,
        }
    }

    /// Real processes, with the uids of a real install. Start it as [`Role::Machine`], or launch it.
    pub fn machine(nodes: usize) -> Self {
        Self::plan(nodes).apart().with("directory__small_uids", false)
    }

    /// For the commands that take files.
    pub fn on_sqlite(mut self) -> Self {
        let folder = self.folder.path();
        (self.directory, self.commons) =
            (Store::sqlite(folder, "directory"), Store::sqlite(folder, "commons"));
        for (index, node) in self.nodes.iter_mut().enumerate() {
            node.shard = Store::sqlite(folder, &format!("node{index}"));
        }
        self
    }

    /// With `[backup]` in the token server's settings. It keeps two, in the folder `backups`.
    pub fn with_backups(mut self) -> Self {
        self.more_settings += "\n[backup]\nto = 'backups'\nkeep = 2\nevery = 86400\n";
        self
    }

    /// Only the token server has `[commons]`.
    pub fn joined(mut self) -> Self {
        self.more_settings += &format!("\n[commons]\nurl = '{}'\n", self.commons.url);
        Self { joined: true, ..self }
    }

    pub fn apart(self) -> Self {
        Self { apart: true, clock: Clock::system(), ..self }
    }

    /// With Eyrie's own Sync nodes, and a provider of Mozilla's kind that no test asks for anything.
    pub fn for_sync(self) -> Self {
        std::fs::write(self.folder().join("mozilla.json"), Signer::rsa(0).jwk().to_string()).unwrap();
        let more_settings = "[[identity]]\nname = 'mozilla'\nkind = 'mozilla'\njwks_file = 'mozilla.json'\n\
    oauth_server_url = 'http://127.0.0.1:1'\nemail_domain = 'fxa'"
            .into();
        Self { service: Service::Sync, more_settings, ..self }
    }

    /// Asks for a Sync token with the account's `keys`-th key.
    pub async fn ask_sync(&self, subject: &str, keys: u8) -> Answer {
        send(mozilla::token_request(&format!("{}/1.0/sync/1.5", self.token_server), subject, keys)).await
    }

    pub async fn sync_login(&self, subject: &str) -> Session {
        self.session(self.ask_sync(subject, 1).await)
    }

    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.set(key, value);
        self
    }

    /// Takes effect when a role next starts.
    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.settings.push((key.to_owned(), value.to_string()));
    }

    pub async fn launch(mut self) -> Self {
        self.start(Role::TokenServer).await;
        let directory = self.open_directory().await;
        for index in 0..self.nodes.len() {
            self.start(Role::Node(index)).await;
            let TestNode { url, capacity, .. } = &self.nodes[index];
            let columns =
                NodeChange { capacity: Some(*capacity), kind: Some(Kind::Eyrie), ..NodeChange::default() };
            directory.nodes.add(self.service, &url.parse().unwrap(), columns).await.unwrap();
            if self.joined {
                let heartbeat = format!("{url}/__heartbeat__");
                eventually("the node has the commons", async || get(&heartbeat).await.code == 200).await;
            }
        }
        self
    }

    pub async fn start(&mut self, role: Role) {
        let (file, url, environment) = self.write_settings(role);
        let running = if self.apart {
            let mut command = eyrie_command(self.folder(), &["serve", "--config", file.to_str().unwrap()]);
            command.envs(environment);
            Running::Apart(Box::new(Process::spawn(command, self.folder()).serving(&url).await))
        } else {
            Running::Here(self.try_start(role).await.unwrap().into())
        };
        self.running.insert(role, running);
    }

    /// Starts a role in this process, and gives the message if it refuses to.
    pub async fn try_start(&self, role: Role) -> Result<Servers, String> {
        let (file, _, environment) = self.write_settings(role);
        let mut settings = Settings::read(Some(&file), &environment).unwrap();
        (self.adjust)(role, &mut settings);
        Servers::start(&settings, Mode::Serve, self.clock.clone()).await.map_err(|error| format!("{error:#}"))
    }

    pub fn adjusted(self, adjust: fn(Role, &mut Settings)) -> Self {
        Self { adjust, ..self }
    }

    /// Stops a role; a real process gets `kill -9`.
    pub async fn kill(&mut self, role: Role) {
        match self.running.remove(&role).unwrap() {
            Running::Here(servers) => servers.stop().await,
            Running::Apart(mut process) => process.kill().await,
        }
    }

    /// Starts a role again. The clock moves on by the second that a node waits for.
    pub async fn revive(&mut self, role: Role) {
        self.start(role).await;
        self.manual.advance(1);
    }

    pub async fn restart(&mut self, role: Role) {
        self.kill(role).await;
        self.revive(role).await;
    }

    /// One more process of `role`, on another port. It stops with the test.
    pub async fn replica(&self, role: Role) -> (String, Servers) {
        let (file, _, mut environment) = self.write_settings(role);
        let (port, section) = (free_ports(1), if role == Role::TokenServer { "TOKENSERVER" } else { "NODE" });
        environment.push((format!("EYRIE_{section}__LISTEN"), format!("127.0.0.1:{port}")));
        let settings = Settings::read(Some(&file), &environment).unwrap();
        (local(port), Servers::start(&settings, Mode::Serve, self.clock.clone()).await.unwrap())
    }

    /// The routes of a role that runs in this process.
    pub fn router(&self, role: Role) -> axum::Router {
        let Running::Here(servers) = &self.running[&role] else { panic!("not in this process") };
        servers.routers[0].1.clone()
    }

    pub fn process(&mut self, role: Role) -> &mut Process {
        let Running::Apart(process) = self.running.get_mut(&role).unwrap() else { panic!("not a process") };
        process
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The directory, with no background work.
    pub async fn open_directory(&self) -> Directory {
        let (file, _, environment) = self.write_settings(Role::TokenServer);
        Settings::read(Some(&file), &environment).unwrap().open_directory(self.clock.clone()).await.unwrap()
    }

    /// An operator's command, such as `users revoke 1`.
    pub async fn eyrie(&self, command: &str) -> Result<String, String> {
        eyrie(self.folder(), &command.split(' ').collect::<Vec<_>>()).await
    }

    pub async fn eyrie_json(&self, command: &str) -> Value {
        serde_json::from_str(&self.eyrie(&format!("{command} --json")).await.unwrap()).unwrap()
    }

    pub fn claims(&self, subject: &str) -> Value {
        json!({"iss": ISSUER, "aud": "my-app", "sub": subject, "exp": self.clock.seconds() + 10 * 86_400})
    }

    pub fn token_request(&self, assertion: &str) -> RequestBuilder {
        request("GET", &format!("{}/1.0/app/1.0", self.token_server)).bearer_auth(assertion)
    }

    /// Asks for a token, with `changes` to the usual claims.
    pub async fn ask(&self, subject: &str, changes: Value) -> Answer {
        send(self.token_request(&self.signer.jwt(&with(self.claims(subject), changes)))).await
    }

    pub async fn login(&self, subject: &str) -> Session {
        self.session(self.ask(subject, json!({})).await)
    }

    pub async fn login_on(&self, subject: &str, device: &str) -> Session {
        self.session(
            send(self.token_request(&self.signer.jwt(&self.claims(subject))).header("x-device-id", device))
                .await,
        )
    }

    pub fn session(&self, token: Answer) -> Session {
        Session::new(&token.ok(), self.clock.clone())
    }

    pub fn client_builder(&self, subject: &str) -> ClientBuilder {
        let builder =
            Client::builder(&self.token_server, Identity::assertion(self.signer.jwt(&self.claims(subject))));
        let manual = self.manual.clone();
        if self.apart { builder } else { builder.clock(move || manual.now()) }
    }

    pub fn client(&self, subject: &str) -> Client {
        self.client_builder(subject).build().unwrap()
    }

    /// Each node's stored load, which must be the count of its users.
    pub fn loads(&self) -> Vec<i64> {
        let loads = self.directory.column("current_load", "nodes ORDER BY id");
        assert_eq!(
            loads,
            self.directory
                .column("(SELECT COUNT(*) FROM users WHERE nodeid = nodes.id)", "nodes ORDER BY id")
        );
        loads
    }

    pub fn node_secret(&self, index: usize, master: &str) -> String {
        let derive = if self.service == Service::Sync {
            eyrie_shared::keys::sync_node_secret
        } else {
            eyrie_shared::keys::node_secret
        };
        derive(&Secret::new(master), &self.nodes[index].url.parse().unwrap()).expose().to_owned()
    }

    /// Signs as the directory does, for a node's internal routes.
    pub fn as_directory(&self, index: usize) -> Session {
        let key = eyrie_shared::keys::internal_key(&Secret::new(self.node_secret(index, MASTER)));
        let (key, endpoint) = (key.expose().to_owned(), self.nodes[index].url.clone());
        Session { id: "directory".into(), key, uid: 0, endpoint, clock: self.clock.clone() }
    }

    /// A token for any uid and epoch, made without the token server.
    pub fn token_for(&self, index: usize, uid: i64, epoch: i64) -> Session {
        self.token_with(index, json!({"uid": uid, "epoch": epoch}))
    }

    pub fn token_with(&self, index: usize, claims: Value) -> Session {
        let (node, now, uid) = (&self.nodes[index].url, self.clock.millis(), claims["uid"].as_i64().unwrap());
        let claims =
            with(json!({"node": node, "expires": now / 1000 + 3600, "salt": "s", "issued_at": now}), claims);
        let token = eyrie_shared::token::TokenKey::new(Secret::new(self.node_secret(index, MASTER)))
            .issue(&claims, "s")
            .unwrap();
        let endpoint = format!("{node}/app/1.0/users/{uid}");
        Session { id: token.id, key: token.key.expose().into(), uid, endpoint, clock: self.clock.clone() }
    }

    /// Waits until no move is unfinished and no call is waiting.
    pub async fn settle(&self) {
        eventually("the directory is at rest", async || {
            self.directory.count("eyrie_moves") + self.directory.count("eyrie_outbox") == 0
        })
        .await;
    }

    /// Waits until no shard has a row of a user who does not live there, or a note of a copy.
    pub async fn tidy(&self) {
        self.settle().await;
        let tables: Vec<String> = match self.service {
            Service::App => eyrie_node::user_tables(),
            Service::Sync => SYNC_TABLES.map(String::from).into(),
        };
        for TestNode { shard, .. } in &self.nodes {
            eventually("the old rows are dropped", async || shard.count("eyrie_copies") == 0).await;
            assert_eq!(shard.count("eyrie_copy_changes"), 0);
            for table in &tables {
                assert_eq!(
                    shard.count(&format!("{table} WHERE uid NOT IN (SELECT uid FROM gates WHERE state = 0)")),
                    0,
                    "{table}"
                );
            }
        }
        assert_eq!(self.directory.count("eyrie_move_leases"), 0);
    }

    pub fn write_settings(&self, role: Role) -> (PathBuf, String, Vec<(String, String)>) {
        let listen = |url: &str| url.trim_start_matches("http://").to_owned();
        let directory = match self.service {
            Service::App => {
                format!(
                    "[directory]\nsmall_uids = true\nurl = '{}'\nmaster_secrets = ['{MASTER}']\n",
                    self.directory.url
                )
            }
            Service::Sync => {
                format!(
                    "[directory]\nsmall_uids = true\nurl = '{}'\nsync_secret = '{MASTER}'\n",
                    self.directory.url
                )
            }
        };
        let (name, url, text) = match role {
            Role::TokenServer => {
                let (url, more) = (&self.token_server, &self.more_settings);
                let provider = format!(
                    "name = 'acme'\nkind = 'oidc'\nissuer = '{ISSUER}'\naudiences = ['my-app']\njwks_file = 'acme.json'"
                );
                let server = format!("[tokenserver]\nlisten = '{}'\npublic_url = '{url}'", listen(url));
                (
                    "eyrie".to_owned(),
                    url.clone(),
                    format!(
                        "{directory}{server}\n[[identity]]\n{provider}\ngeneration_claim = 'generation'\n{more}"
                    ),
                )
            }
            Role::Machine => {
                let (token_server, url, _) = self.write_settings(Role::TokenServer);
                let node = |TestNode { url, port, shard, capacity }: &TestNode| {
                    format!(
                        "[[nodes]]\nservice = '{}'\nlisten = '127.0.0.1:{port}'\npublic_url = '{url}'\n\
                         database_url = '{}'\ncapacity = {capacity}\n",
                        self.service, shard.url
                    )
                };
                let (head, nodes) =
                    (std::fs::read_to_string(token_server).unwrap(), self.nodes.iter().map(node));
                let text =
                    format!("{head}\n[commons]\nurl = '{}'\n{}", self.commons.url, nodes.collect::<String>());
                ("machine".to_owned(), url, text)
            }
            Role::Assignment => {
                let text = format!(
                    "{directory}[assignment]\nlisten = '{}'\nadmin_token = '{ADMIN_TOKEN}'",
                    listen(&self.assignment)
                );
                ("assignment".to_owned(), self.assignment.clone(), text)
            }
            Role::Node(index) => {
                let (TestNode { url, port, shard, .. }, secret) =
                    (&self.nodes[index], self.node_secret(index, MASTER));
                let node = format!(
                    "listen = '127.0.0.1:{port}'\npublic_url = '{url}'\nsecrets = ['{secret}']\ndatabase_url = '{}'",
                    shard.url
                );
                (
                    format!("node{index}"),
                    local(*port),
                    match self.service {
                        Service::App if self.joined => {
                            format!("[node]\ntokenserver_url = '{}'\n{node}", self.token_server)
                        }
                        Service::App => format!("[commons]\nurl = '{}'\n[node]\n{node}", self.commons.url),
                        Service::Sync => format!("[sync]\n[node]\nservice = 'sync-1.5'\n{node}"),
                    },
                )
            }
        };
        let file = self.folder().join(name + ".toml");
        write_private(&file, &text);
        let applies = |key: &str| {
            let section = key.split("__").next().unwrap();
            matches!(section, "limits" | "database" | "log" | "metrics" | "http")
                || text.contains(&format!("[{section}]"))
        };
        let overrides = self.settings.iter().filter(|(key, _)| applies(key));
        (
            file,
            url,
            overrides.map(|(key, value)| (format!("EYRIE_{}", key.to_uppercase()), value.clone())).collect(),
        )
    }
}
