//! Checks an install from the outside in, and says how to cure what it finds.

mod backups;
mod directory;
mod joined;
mod permissions;
mod rollbacks;
mod sync;

use std::cmp::Ordering;
use std::fmt::Display;
use std::path::Path;

use anyhow::ensure;
use eyrie_edge::{EdgeSettings, check_app_secret};
use eyrie_migrations::{History, StoreKind};
use eyrie_node::wiring::check_redis;
use eyrie_node_assignment::Directory;
use eyrie_shared::db::{Connection, Database, DbError, files};
use eyrie_shared::{Clock, Service};
use eyrie_sync::mozilla::TakeoverStatus;
use eyrie_tokenserver::Providers;
use serde::Serialize;

use crate::{Settings, output};

#[derive(clap::Args)]
pub struct Args {
    /// Correct each node's recorded number of users; nothing else is changed
    #[arg(long)]
    fix: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    detail: String,
}

#[derive(Default, Serialize)]
struct Findings(Vec<Finding>);

pub async fn run(args: &Args, settings: &Settings) -> anyhow::Result<()> {
    ensure!(
        !settings.stores().is_empty() || settings.edge.is_some(),
        "there are no settings to check; name them with --config, or write some with `eyrie init`"
    );
    let mut findings = Findings::default();
    findings.check_settings(settings);
    findings.check_permissions(settings);
    findings.check_stores(settings).await;
    findings.check_providers(settings).await;
    findings.check_peers(settings).await;
    // Its queries need a schema that is up to date.
    if findings.is_all_ok_about("directory") {
        let checked = async {
            let directory = Directory::open_without_migrating(
                settings.directory()?.clone(),
                settings.database,
                Clock::system(),
            )?;
            if let Ok(providers) = Providers::new(&settings.identity, &Clock::system())
                && let Err(error) = directory.users.check_providers(providers.facts()).await
            {
                findings.add(Level::Error, "providers", error);
            }
            findings.check_directory(&directory, args.fix).await?;
            findings.check_sync(&directory, settings).await?;
            findings.check_backups(&settings.backups(Some(&directory), Clock::system())?).await
        };
        if let Err(error) = checked.await {
            findings.add(Level::Error, "directory", output::explain(&error));
        }
    }
    let errors = findings.0.iter().filter(|finding| finding.level == Level::Error).count();
    if args.json {
        output::json(&findings)?;
    } else {
        let level = |level| match level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Error => "ERROR",
        };
        let rows = findings
            .0
            .into_iter()
            .map(|finding| [level(finding.level).to_owned(), finding.subject, finding.detail]);
        output::table(["RESULT", "CHECK", "DETAIL"], rows)?;
    }
    ensure!(errors == 0, "{errors} check(s) failed");
    Ok(())
}

impl Findings {
    fn check_settings(&mut self, settings: &Settings) {
        match settings.http.transport() {
            Ok(_) => self.add(Level::Ok, "settings", "valid"),
            Err(error) => self.add(Level::Error, "settings", error),
        }
        settings
            .likely_mistakes()
            .into_iter()
            .for_each(|mistake| self.add(Level::Warning, "settings", mistake));
        for node in settings.all_nodes() {
            let (url, subject) = (&node.public_url, format!("node {}", node.public_url));
            let signing = settings
                .directory
                .as_ref()
                .and_then(|directory| directory.node_secrets(node.service, url).into_iter().next());
            let command = super::nodes::secret_command(node.service, url);
            if settings.with_secrets(node).secrets.is_empty() {
                self.add(Level::Error, &subject, format!("it has no `secrets`; see `{command}`"));
            }
            if signing.is_some_and(|signing| {
                !node.secrets.is_empty() && !node.secrets.iter().any(|held| held.matches(signing.expose()))
            }) {
                self.add(
                    Level::Error,
                    &subject,
                    format!("its `secrets` are not the directory's; see `{command}`"),
                );
            }
            if settings.commons.is_none() && node.tokenserver_url.is_none() && node.service == Service::App {
                self.add(Level::Error, &subject, "it needs `url` under [commons], or else `tokenserver_url`");
            }
        }
    }

    async fn check_stores(&mut self, settings: &Settings) {
        for store in settings.stores() {
            if let Some(path) = store.url.file().filter(|path| !path.exists()) {
                // A file without a name leaves nothing behind.
                let (level, remark) = match tempfile::tempfile_in(path.with_file_name(".")) {
                    Ok(_) => (Level::Warning, "`eyrie serve` creates it".to_owned()),
                    Err(error) => (Level::Error, format!("no file can be created in its folder: {error}")),
                };
                self.add(level, &store.label(), format!("{} does not exist yet; {remark}", store.url));
                continue;
            }
            let (database, kind) = (Database::new(store.url.clone(), settings.database), store.kind);
            let problems = match async {
                database.ping().await?;
                database.audit().await
            }
            .await
            {
                Ok(problems) => problems,
                Err(error) => {
                    self.add(Level::Error, &store.label(), error);
                    continue;
                }
            };
            for risk in problems {
                self.add(
                    if risk.is_certain { Level::Error } else { Level::Warning },
                    &store.label(),
                    risk.text,
                );
            }
            if store.service == Service::Sync {
                match database.long_snapshot(TakeoverStatus::of).await {
                    Ok(None) => {}
                    Ok(Some(TakeoverStatus { users, waiting })) => {
                        let remark = format!(
                            "{waiting} of the {users} user(s) in Mozilla's tables have yet to be copied"
                        );
                        self.add(Level::Ok, &store.label(), remark)
                    }
                    Err(error) => self.add(Level::Error, &store.label(), error),
                }
            }
            let read_version = move |conn: &mut Connection| {
                let is_empty = conn.columns_of("eyrie_migrations")?.is_empty();
                Ok::<_, DbError>(if is_empty { 0 } else { kind.stored_version(conn)? })
            };
            let version = match database.read(read_version).await {
                Ok(version) => version,
                Err(error) => {
                    self.add(Level::Error, &store.label(), error);
                    continue;
                }
            };
            let (level, remark) = if version == 0 && kind != StoreKind::Shard {
                (
                    Level::Warning,
                    "; `eyrie serve` sets it up, or `eyrie import` fills it from another database",
                )
            } else {
                judge_version(version, kind.version())
            };
            self.add(level, &store.label(), format!("{} has schema version {version}{remark}", store.url));
            if store.url.file().is_some_and(|file| files::is_shrinkable(file).is_ok_and(|is| !is))
                && version > 0
            {
                self.add(
                    Level::Warning,
                    "files",
                    format!(
                        "{} never shrinks, and may hold deleted data; `eyrie migrate` rewrites it",
                        store.url
                    ),
                );
            }
            if version > 0
                && kind != StoreKind::Directory
                && let Err(error) = database.check_writing().await
            {
                self.add(Level::Error, &store.label(), format!("it takes no writes: {error}"));
            }
            for extension in settings
                .extensions
                .histories(store.service)
                .into_iter()
                .filter(|extension| extension.version(kind) > 0)
            {
                self.check_extension(&database, kind, &store.label(), extension).await;
            }
        }
    }

    async fn check_extension(
        &mut self,
        database: &Database,
        kind: StoreKind,
        label: &str,
        extension: History,
    ) {
        let (name, known) = (extension.extension, extension.version(kind));
        let version = database
            .read(move |conn| Ok::<_, DbError>(extension.stored_version(kind, conn)?))
            .await
            .unwrap_or(0);
        let (level, remark) = judge_version(version, known);
        self.add(level, label, format!("the extension `{name}` has version {version}{remark}"));
    }

    async fn check_providers(&mut self, settings: &Settings) {
        if settings.tokenserver.is_some() && settings.identity.is_empty() {
            self.add(
                Level::Warning,
                "providers",
                "there is none, so under `eyrie serve` nobody can sign in; add an [[identity]]",
            );
        }
        let providers = match Providers::new(&settings.identity, &Clock::system()) {
            Ok(providers) => providers,
            Err(error) => return self.add(Level::Error, "providers", error),
        };
        for (name, outcome) in providers.check().await {
            match outcome {
                Ok(detail) => self.add(Level::Ok, &format!("provider {name}"), detail),
                Err(why) => self.add(Level::Error, &format!("provider {name}"), why),
            }
        }
    }

    /// The servers that a node or an edge cannot do without.
    async fn check_peers(&mut self, settings: &Settings) {
        for node in settings.all_nodes() {
            if node.open_on_demand && node.database_url.file().is_none() {
                let outcome = Database::new(node.database_url.clone(), settings.database).ping().await;
                self.add_outcome(
                    "storage",
                    outcome.map_err(|error| error.to_string()),
                    "its database answers",
                );
            }
            // A node that has never run has no shard to call for, which is reported with the stores.
            if let Some(url) =
                node.tokenserver_url.as_ref().filter(|_| node.database_url.file().is_none_or(Path::exists))
            {
                let outcome = joined::check_token_server(url, node, settings).await;
                self.add_outcome(
                    &format!("token server {url}"),
                    outcome.map_err(|error| output::explain(&error)),
                    "it serves this node the commons",
                );
            }
            if let Some(url) = &node.redis_url {
                self.add_outcome(
                    &format!("Redis of {}", node.public_url),
                    check_redis(url).await,
                    "it takes writes",
                );
            }
        }
        if let Some(EdgeSettings { tokenserver_url: Some(url), app_secret: Some(secret), .. }) =
            &settings.edge
        {
            self.add_outcome(
                "edge",
                check_app_secret(url, secret).await,
                "the token server accepts its secret",
            );
        }
    }

    fn is_all_ok_about(&self, subject: &str) -> bool {
        let mut about = self.0.iter().filter(|finding| finding.subject == subject).peekable();
        about.peek().is_some() && about.all(|finding| finding.level == Level::Ok)
    }

    fn add_outcome(&mut self, subject: &str, outcome: Result<(), String>, if_ok: &str) {
        match outcome {
            Ok(()) => self.add(Level::Ok, subject, if_ok),
            Err(why) => self.add(Level::Error, subject, why),
        }
    }

    fn add(&mut self, level: Level, subject: &str, detail: impl Display) {
        self.0.push(Finding { level, subject: subject.to_owned(), detail: detail.to_string() });
    }
}

fn judge_version(stored: usize, known: usize) -> (Level, &'static str) {
    match stored.cmp(&known) {
        Ordering::Less => (Level::Warning, "; `eyrie migrate` brings it up to date"),
        Ordering::Equal => (Level::Ok, ""),
        Ordering::Greater => (Level::Error, ", which is newer than this build; run a newer Eyrie"),
    }
}
