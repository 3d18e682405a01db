use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use eyrie_node::Extensions;
use eyrie_node_assignment::Service;
use eyrie_shared::db::files;
use eyrie_shared::{BaseUrl, Clock, Secret};

use super::{init, serve};
use crate::settings::DEFAULT_FILE;
use crate::{Mode, Settings, logging, output};

const DEFAULT_PORT: u16 = 8000;
const NODE_CAPACITY: i32 = 1_000_000;
/// Settings below this line of the file are the user's, and are kept.
const OWN_SETTINGS: &str = "# Add your own sections below this line, such as [[identity]].\n";

#[derive(clap::Args)]
pub struct Args {
    /// The token server's port; the site and the dashboard take the next two, and nodes start ten above
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// How many nodes to run
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Where the data and the settings are kept
    #[arg(long, default_value = ".eyrie", value_name = "DIR")]
    data_dir: PathBuf,
}

pub async fn run(args: Args, extensions: Extensions) -> anyhow::Result<()> {
    ensure!(args.port.checked_add(9 + args.nodes).is_some(), "--port is too high: nodes start ten above it");
    std::fs::create_dir_all(&args.data_dir)
        .with_context(|| format!("cannot create {}", args.data_dir.display()))?;
    let file = args.data_dir.join(DEFAULT_FILE);
    let earlier = file.exists().then(|| Earlier::read(&file)).transpose()?;
    // Before anything is changed: a cluster that is running must keep its settings.
    let running = files::is_in_use(&args.data_dir.join("directory.db"));
    ensure!(
        !running,
        "{} is in use, probably by another `eyrie dev`; stop it, or choose another --data-dir",
        args.data_dir.display()
    );
    let text = args.settings_text(earlier.as_ref())?;
    if let Some(earlier) = &earlier {
        earlier.follow_port(&args).await?;
    }
    let draft = file.with_extension("toml.new");
    let _ = std::fs::remove_file(&draft);
    init::write_private(&draft, &text)
        .and_then(|()| std::fs::rename(&draft, &file))
        .with_context(|| format!("cannot write {}", file.display()))?;

    let settings = Settings { extensions, ..Settings::load(Some(&file))? };
    let mut listens = (settings.tokenserver.iter().map(|role| &role.listen))
        .chain(settings.assignment.iter().map(|role| &role.listen))
        .chain(settings.edge.iter().map(|role| &role.listen))
        .chain(settings.all_nodes().map(|node| &node.listen));
    ensure!(
        listens.all(|listen| listen.starts_with("127.0.0.1:")),
        "`eyrie dev` signs in anyone, so it listens on 127.0.0.1 only"
    );
    logging::start(&settings, "warn,eyrie_shared::http=info")?;
    serve::until_stopped(&settings, Mode::Dev, async |_| output::line(args.welcome(&settings, &file))).await
}

/// What an earlier run left in the data folder.
struct Earlier {
    settings: Settings,
    own_settings: String,
}

impl Earlier {
    fn read(file: &Path) -> anyhow::Result<Self> {
        let text = eyrie_shared::settings::read_text(file)?.replace("\r\n", "\n");
        let foreign =
            || format!("{} was not written by `eyrie dev`; choose another --data-dir", file.display());
        let (_, own_settings) = text.split_once(OWN_SETTINGS).with_context(foreign)?;
        Ok(Self { settings: Settings::read(Some(file), &[])?, own_settings: own_settings.to_owned() })
    }

    /// Keeps users with their shards when `--port` or `--nodes` has changed.
    async fn follow_port(&self, args: &Args) -> anyhow::Result<()> {
        let directory = self.settings.open_directory(Clock::system()).await?;
        let registered = directory.nodes.list().await?;
        let mut renamed = Vec::new();
        for (index, old) in (0..).zip(&self.settings.nodes) {
            let Some(node) = registered.iter().find(|node| node.url == old.public_url.as_str()) else {
                continue;
            };
            if index < args.nodes {
                renamed.push((old.public_url.clone(), args.node_url(index)?));
                continue;
            }
            let cure = format!("run with --nodes {}, or drain it first", self.settings.nodes.len());
            ensure!(node.users == 0, "{} user(s) live on node {}; {cure}", node.users, index + 1);
            directory.nodes.remove(Service::App, &old.public_url, true).await?;
        }
        directory.nodes.forget_removals().await?;
        Ok(directory.nodes.rename_all(renamed).await?)
    }
}

impl Args {
    fn node_url(&self, index: u16) -> anyhow::Result<BaseUrl> {
        Ok(format!("http://127.0.0.1:{}", self.port + 10 + index).parse()?)
    }

    fn settings_text(&self, earlier: Option<&Earlier>) -> anyhow::Result<String> {
        let kept = earlier.map(|earlier| &earlier.settings);
        let masters = kept
            .and_then(|kept| kept.directory.as_ref())
            .map_or_else(|| vec![Secret::generate()], |kept| kept.master_secrets.clone());
        let admin_token = kept
            .and_then(|kept| kept.assignment.as_ref())
            .map_or_else(Secret::generate, |kept| kept.admin_token.clone());
        let mut text = format!(
            include_str!("dev.toml"),
            master_secrets = toml::Value::from(masters.iter().map(Secret::expose).collect::<Vec<_>>()),
            admin_token = toml::Value::from(admin_token.expose()),
            port = self.port,
            site_port = self.port + 1,
            admin_port = self.port + 2,
        );
        for index in 0..self.nodes {
            let (url, number) = (self.node_url(index)?, index + 1);
            writeln!(text, "[[nodes]]\nlisten = \"127.0.0.1:{}\"\npublic_url = \"{url}\"", url.port())?;
            writeln!(text, "database_url = \"sqlite://node{number}.db\"\ncapacity = {NODE_CAPACITY}\n")?;
        }
        Ok(text + OWN_SETTINGS + earlier.map_or("", |earlier| &earlier.own_settings))
    }

    fn welcome(&self, settings: &Settings, file: &Path) -> String {
        let url = |offset: u16| format!("http://127.0.0.1:{}", self.port + offset);
        let nodes: Vec<&str> = settings.all_nodes().map(|node| node.public_url.as_str()).collect();
        let token = settings.assignment.as_ref().map_or("", |assignment| assignment.admin_token.expose());
        let server = if self.port == DEFAULT_PORT { String::new() } else { format!(" --server {}", url(0)) };
        // Under `cargo run`, the binary is not on the PATH.
        let eyrie = std::env::args().next().unwrap_or_else(|| "eyrie".to_owned());
        format!(
            "Eyrie is running, and signs in anyone. Ctrl-C stops it; its data stays in {data}.

  Site          {site}
  Token server  {token_server}  (its API: {token_server}/docs)
  Nodes         {nodes}
  Dashboard     {dashboard}/#token={token}

Try, in another terminal:

  {eyrie} call{server} --dev-user alice POST /game/increment
  {eyrie} call{server} --dev-user bob GET /game
  {eyrie} call{server} --dev-user bob PUT /preferences/ui '{{\"theme\": \"dark\"}}'
  {eyrie} nodes list --config {file}
",
            data = self.data_dir.display(),
            site = url(1),
            token_server = url(0),
            nodes = nodes.join("  "),
            dashboard = url(2),
            file = file.display(),
        )
    }
}
