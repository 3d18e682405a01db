use anyhow::ensure;
use eyrie_migrations::StoreKind;
use eyrie_node_assignment::Service;
use eyrie_shared::Clock;
use eyrie_tokenserver::{App, Apps};
use serde_json::{Value, json};

use crate::{Settings, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register an application, and print its secret
    Add {
        /// A name of your choice
        name: String,
        /// Its address; after a sign-in, browsers are sent back only to URLs under it
        #[arg(long)]
        url: String,
        /// Where it is told of logouts
        #[arg(long, value_name = "URL")]
        notify_url: Option<String>,
        /// Let it fetch tokens for its signed-in users, and so reach their data in this service: app-1.0
        #[arg(long, value_name = "SERVICE")]
        may_use: Option<Service>,
        /// For an application that cannot pass loginCode on to /verify (plain Login-Box); less safe
        #[arg(long)]
        without_code: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the applications
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove an application, and end its users' sign-ins to it
    Remove {
        /// Its name, from `eyrie apps list`
        name: String,
    },
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    ensure!(settings.directory()?.offers(Service::App), "sign-on needs `master_secrets` under [directory]");
    if matches!(command, Command::List { .. }) {
        settings.check_current(StoreKind::Directory).await?;
    }
    let directory = settings.open_directory(Clock::system()).await?;
    let apps = Apps(&directory);
    match command {
        Command::Add { name, url, notify_url, may_use, without_code, json } => {
            ensure!(may_use != Some(Service::Sync), "--may-use takes only app-1.0");
            let app =
                App { name, url, notify_url, may_use_app: may_use.is_some(), needs_code: !without_code };
            let secret = apps.add(app.clone()).await?;
            if without_code {
                eprintln!(
                    "warning: without loginCode, whoever gets a signed-in person to open a login URL is signed in to {} as that person",
                    app.name
                );
            }
            let mut described = describe(&app);
            described["secret"] = secret.expose().into();
            if json {
                output::json(&described)
            } else {
                eprintln!("Registered {}. Its secret is shown only now:", app.name);
                output::line(secret.expose())
            }
        }
        Command::List { json: true } => {
            output::json(&apps.list().await?.iter().map(describe).collect::<Vec<_>>())
        }
        Command::List { json: false } => {
            let row = |app: App| {
                let (may_use, code) = (
                    if app.may_use_app { Service::App.name() } else { "" },
                    if app.needs_code { "required" } else { "off" },
                );
                [app.name, app.url, app.notify_url.unwrap_or_default(), may_use.to_owned(), code.to_owned()]
            };
            output::table(
                ["NAME", "URL", "NOTIFY URL", "MAY USE", "LOGIN CODE"],
                apps.list().await?.into_iter().map(row),
            )
        }
        Command::Remove { name } => {
            apps.remove(&name).await?;
            output::line(format_args!("Removed {name}."))
        }
    }
}

fn describe(app: &App) -> Value {
    let may_use = Vec::from_iter(app.may_use_app.then_some(Service::App));
    json!({"name": app.name, "url": app.url, "notify_url": app.notify_url, "may_use": may_use, "without_code": !app.needs_code})
}
