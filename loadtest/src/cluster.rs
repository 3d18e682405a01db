//! A throwaway cluster on loopback: this binary, run once for each role, with default settings.

use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use diesel::connection::SimpleConnection;
use eyrie_shared::db::Connection;
use eyrie_shared::{BaseUrl, Secret, Service, keys, lock, random_hex};
use serde_json::json;
use tokio::process::{Child, Command};

use crate::Args;
use crate::database_server::{DatabaseServer, connect};
use crate::identity::{Issuer, Strength, Target};
use crate::memory::{self, MemoryWatch};

pub(crate) struct Cluster {
    /// The token server, and then the nodes.
    processes: Mutex<Vec<(BaseUrl, Child)>>,
    issuers: [Arc<Issuer>; 2],
    /// What the nodes serve.
    service: Service,
    master: Secret,
    sync_secret: Secret,
    /// Without one, the stores are SQLite files.
    database_server: Option<DatabaseServer>,
    /// If set, the other stores are SQLite files all the same.
    only_on_server: Option<&'static str>,
    /// Names this cluster's databases on that server.
    prefix: String,
    stores: Mutex<Vec<String>>,
    folder: tempfile::TempDir,
}

impl Cluster {
    pub async fn start(
        args: &Args,
        database_server: Option<&DatabaseServer>,
        nodes: usize,
    ) -> anyhow::Result<Self> {
        Self::start_for(Service::App, args, database_server, nodes).await
    }

    pub async fn start_for(
        service: Service,
        args: &Args,
        database_server: Option<&DatabaseServer>,
        nodes: usize,
    ) -> anyhow::Result<Self> {
        let cluster = Self::without_nodes(service, args, database_server, None).await?;
        for _ in 0..nodes {
            cluster.add_node().await?;
        }
        Ok(cluster)
    }

    pub async fn without_nodes(
        service: Service,
        args: &Args,
        database_server: Option<&DatabaseServer>,
        only_on_server: Option<&'static str>,
    ) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix(".eyrie-load-")
            .tempdir_in(&args.scratch)
            .context("cannot write to --scratch")?;
        let ((rsa, rsa_jwk), (ed, ed_jwk)) =
            (Issuer::generate(Strength::Rsa)?, Issuer::generate(Strength::Ed)?);
        std::fs::write(folder.path().join("keys.json"), json!({"keys": [rsa_jwk, ed_jwk]}).to_string())?;
        let cluster = Self {
            processes: Mutex::default(),
            issuers: [rsa, ed],
            service,
            master: Secret::generate(),
            sync_secret: Secret::generate(),
            database_server: database_server.cloned(),
            only_on_server,
            prefix: format!("eyrie_load_{}", random_hex::<4>()),
            stores: Mutex::default(),
            folder,
        };
        let (url, issuer) = (free_address()?, Issuer::NAME);
        // Sync logins need some node to name, even where nobody goes on to call it.
        let absent_sync_node = match service {
            Service::App => "sync_node_url = 'http://127.0.0.1:1'\nsync_node_capacity = 100000000\n",
            Service::Sync => "",
        };
        let settings = format!(
            "[directory]\nurl = {:?}\nmaster_secrets = [{:?}]\nsync_secret = {:?}\n\
             [tokenserver]\nlisten = '127.0.0.1:{}'\n{absent_sync_node}\
             [[identity]]\nname = 'load'\nkind = 'oidc'\nissuer = '{issuer}'\naudiences = ['{issuer}']\njwks_file = 'keys.json'\n\
             [[identity]]\nname = 'sync'\nkind = 'mozilla'\noauth_server_url = 'http://127.0.0.1:1'\njwks_file = 'keys.json'\n",
            cluster.store("directory")?,
            cluster.master.expose(),
            cluster.sync_secret.expose(),
            url.port(),
        );
        cluster.serve("eyrie", &(settings + &cluster.commons_section()?), url).await.map(|()| cluster)
    }

    pub fn target(&self, strength: Strength) -> Target {
        Target {
            server: lock(&self.processes)[0].0.clone(),
            issuer: Some(Arc::clone(&self.issuers[strength as usize])),
        }
    }

    pub fn node_url(&self, index: usize) -> String {
        lock(&self.processes)[index + 1].0.to_string()
    }

    pub async fn add_node(&self) -> anyhow::Result<()> {
        self.add_node_with(&format!("{}[node]\n", self.commons_section()?)).await
    }

    /// A node that reaches the commons through the token server.
    pub async fn add_joined_node(&self) -> anyhow::Result<()> {
        self.add_node_with(&format!("[node]\ntokenserver_url = '{}'\n", self.target(Strength::Ed).server))
            .await
    }

    fn commons_section(&self) -> anyhow::Result<String> {
        Ok(match self.service {
            Service::App => format!("[commons]\nurl = {:?}\n", self.store("commons")?),
            Service::Sync => String::new(),
        })
    }

    /// `head` is the start of its settings, up to some keys of `[node]`.
    async fn add_node_with(&self, head: &str) -> anyhow::Result<()> {
        let (url, name) = (free_address()?, format!("node{}", lock(&self.processes).len()));
        let service = self.service.to_string();
        let secret = match self.service {
            Service::App => keys::node_secret(&self.master, &url),
            Service::Sync => keys::sync_node_secret(&self.sync_secret, &url),
        };
        let settings = format!(
            "{head}service = '{service}'\nlisten = '127.0.0.1:{}'\npublic_url = '{url}'\nsecrets = [{:?}]\ndatabase_url = {:?}\n",
            url.port(),
            secret.expose(),
            self.store(&name)?,
        );
        self.serve(&name, &settings, url.clone()).await?;
        let kind = ["--service", &service, "--kind", "eyrie"];
        self.operate(&[&["nodes", "add", url.as_str(), "--capacity", "100000000"], &kind[..]].concat()).await
    }

    /// Starts a second process on the first node's shard, and gives its address. Add no node after it.
    pub async fn add_replica(&self) -> anyhow::Result<BaseUrl> {
        let (url, original) =
            (free_address()?, std::fs::read_to_string(self.folder.path().join("node1.toml"))?);
        let lines = original
            .lines()
            .take_while(|line| *line != "[limits]")
            .filter(|line| !line.starts_with("listen"));
        let settings =
            format!("{}\nlisten = '127.0.0.1:{}'\n", lines.collect::<Vec<_>>().join("\n"), url.port());
        self.serve("replica", &settings, url.clone()).await.map(|()| url)
    }

    pub async fn add_leaderboard(&self, name: &str, keep: &str) -> anyhow::Result<()> {
        self.operate(&["leaderboards", "add", "--keep", keep, "--", name]).await
    }

    /// Runs an operator's command.
    pub async fn operate(&self, arguments: &[&str]) -> anyhow::Result<()> {
        self.operate_watching_memory(arguments).await.map(drop)
    }

    /// Like [`Cluster::operate`], and on Linux gives the most MiB that the command was seen to hold.
    pub async fn operate_watching_memory(&self, arguments: &[&str]) -> anyhow::Result<Option<f64>> {
        let child = eyrie()?
            .current_dir(self.folder.path())
            .args(arguments)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let (process, mut peak) = (child.id(), None);
        let watch = async {
            loop {
                tokio::time::sleep(Duration::from_millis(20)).await;
                peak = process.and_then(memory::peak_mib).or(peak);
            }
        };
        let output = tokio::select! {
            output = tokio::time::timeout(Duration::from_secs(3600), child.wait_with_output()) => output.context("a command took over an hour")??,
            never = watch => never,
        };
        ensure!(
            output.status.success(),
            "eyrie {}: {}",
            arguments.join(" "),
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(peak)
    }

    /// A connection to `directory`, `commons` or `node1`.
    pub fn connect(&self, store: &str) -> anyhow::Result<Connection> {
        connect(&self.store(store)?)
    }

    /// Runs plain SQL on `directory`, `commons` or `node1`.
    pub fn sql(&self, store: &str, statements: &str) -> anyhow::Result<()> {
        Ok(self.connect(store)?.batch_execute(statements)?)
    }

    /// The bytes in a folder that a command has written.
    pub fn size_of(&self, folder: &str) -> std::io::Result<u64> {
        self.folder.path().join(folder).read_dir()?.map(|file| Ok(file?.metadata()?.len())).sum()
    }

    /// The first node's resident memory, on Linux.
    pub fn node_mib(&self) -> Option<f64> {
        memory::resident_mib(*self.process_ids().get(1)?)
    }

    /// Starts watching the memory of the token server and of each node, on Linux.
    pub fn watch_memory(&self) -> Option<MemoryWatch> {
        MemoryWatch::start(self.process_ids())
    }

    fn process_ids(&self) -> Vec<u32> {
        lock(&self.processes).iter().filter_map(|(_, child)| child.id()).collect()
    }

    fn store(&self, name: &str) -> anyhow::Result<String> {
        let Some(server) =
            self.database_server.as_ref().filter(|_| self.only_on_server.is_none_or(|only| only == name))
        else {
            return Ok(format!("sqlite://{}/{name}.db", self.folder.path().canonicalize()?.display()));
        };
        let database = format!("{}_{name}", self.prefix);
        let mut stores = lock(&self.stores);
        if !stores.contains(&database) {
            server.create(&database)?;
            stores.push(database.clone());
        }
        Ok(server.url_of(&database))
    }

    async fn serve(&self, name: &str, settings: &str, url: BaseUrl) -> anyhow::Result<()> {
        let (file, log) = (format!("{name}.toml"), self.folder.path().join(format!("{name}.log")));
        // All of the load comes from one address.
        std::fs::write(
            self.folder.path().join(&file),
            format!("{settings}[limits]\naddress_connections = 10000\n"),
        )?;
        let mut command = eyrie()?;
        let mut child = command
            .current_dir(self.folder.path())
            .args(["serve", "--config", &file])
            .stderr(std::fs::File::create(&log)?)
            .spawn()?;
        for _ in 0..3000 {
            if tokio::net::TcpStream::connect(("127.0.0.1", url.port())).await.is_ok() {
                lock(&self.processes).push((url, child));
                return Ok(());
            }
            if child.try_wait()?.is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        bail!("the cluster did not start: {}", std::fs::read_to_string(log)?.trim())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        lock(&self.processes).clear();
        if let Some(server) = &self.database_server {
            lock(&self.stores).iter().for_each(|database| drop(server.remove(database)));
        }
    }
}

/// This binary, with none of the caller's settings, which could point it at real stores.
pub(crate) fn eyrie() -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    let is_setting = |name: &std::ffi::OsString| {
        ["EYRIE_", "SYNC_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix))
    };
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| !is_setting(name)))
        .stdin(Stdio::null())
        .kill_on_drop(true);
    Ok(command)
}

fn free_address() -> anyhow::Result<BaseUrl> {
    Ok(format!("http://{}", std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?).parse()?)
}
