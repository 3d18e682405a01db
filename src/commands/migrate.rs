use anyhow::{Context, ensure};
use eyrie_shared::db::{Database, files};

use crate::{Settings, output};

pub async fn run(settings: &Settings) -> anyhow::Result<()> {
    let stores = settings.stores();
    ensure!(
        !stores.is_empty(),
        "the settings name no database; name them with --config, or write some with `eyrie init`"
    );
    for store in stores {
        let database = Database::new(store.url.clone(), settings.database);
        let applied = settings
            .extensions
            .migrate(store.service, store.kind, &database)
            .await
            .with_context(|| format!("cannot migrate the {}", store.label()))?;
        output::line(format_args!(
            "{}: version {}, {applied} migration(s) applied",
            store.label(),
            store.kind.version()
        ))?;
        if let Some(file) = store.url.file()
            && !files::is_shrinkable(file)?
        {
            files::make_shrinkable(file)?;
            output::line(format_args!(
                "{}: rewritten, so that it shrinks when data is deleted",
                store.label()
            ))?;
        }
    }
    Ok(())
}
