//! `import`: copying a whole store into the new database that the settings name.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use eyrie_migrations::{Existing, StoreKind};
use eyrie_shared::db::{Connection, Database, DatabaseUrl, files};
use eyrie_shared::{BaseUrl, Service};
use eyrie_sync::mozilla::refuse_unfinished_takeover;

use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// Which one: directory (who lives on which node), commons (what nodes share) or shard (a node's data)
    store: Importable,
    /// The database that has held it so far: a SQLite file, or a URL
    source: PathBuf,
    /// For a shard: its node's public URL, if the settings have several nodes
    #[arg(long, value_name = "URL")]
    node: Option<BaseUrl>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Importable {
    Directory,
    Commons,
    Shard,
}

pub async fn run(Args { store, source, node }: &Args, settings: &Settings) -> anyhow::Result<()> {
    let (kind, service, url, setting) = match store {
        Importable::Directory => (StoreKind::Directory, Service::App, None, "`url` under [directory]"),
        Importable::Commons => (StoreKind::Commons, Service::App, None, "`url` under [commons]"),
        Importable::Shard => {
            let node = settings.one_node(None, node.as_ref())?;
            (StoreKind::Shard, node.service, Some(&node.database_url), "the node's `database_url`")
        }
    };
    ensure!(node.is_none() || kind == StoreKind::Shard, "--node is for a shard");
    let source = match source.to_str().filter(|text| text.contains("://")) {
        Some(url) => url.parse().map_err(anyhow::Error::msg)?,
        None => DatabaseUrl::Sqlite(source.clone()),
    };
    let stores = settings.stores();
    let url = url.or_else(|| stores.iter().find(|store| store.kind == kind).map(|store| &store.url));
    let Some(url) = url.filter(|url| !url.is_same_as(&source)) else {
        bail!(
            "first set {setting} to the new database, such as postgres://USER:PASSWORD@HOST/NAME, mysql://… or sqlite://FILE"
        );
    };
    if let DatabaseUrl::Sqlite(file) = &source {
        ensure!(file.is_file(), "{} is no file", file.display());
    }
    for url in [&source, url] {
        if let DatabaseUrl::Sqlite(file) = url {
            ensure!(!files::is_in_use(file), "{} is in use; stop the servers first", file.display());
        }
    }
    if service == Service::Sync {
        refuse_unfinished_takeover(&mut Connection::open(&source)?).map_err(|error| anyhow!("{error}"))?;
    }
    let (histories, target) =
        (settings.extensions.histories(service), Database::new(url.clone(), settings.database));
    let rows = kind
        .import(&source, &histories, &target, Existing::Refuse)
        .await
        .with_context(|| format!("cannot import the {kind}"))?;
    output::line(format_args!("Copied {rows} row(s) of the {kind} to {url}."))
}
