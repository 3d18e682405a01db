//! `providers`: telling the directory that a change to an `[[identity]]` is meant.

use anyhow::{Context, ensure};
use eyrie_shared::Clock;
use eyrie_tokenserver::Providers;

use crate::{Settings, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep a provider's users after changing its `name` in the settings; stop the token servers first
    Rename {
        /// The name that it had
        old: String,
        /// The name that it has in the settings now
        new: String,
    },
    /// Take a provider as the settings have it now, though its `issuer` or `subject_claim` has changed
    Accept {
        /// Its `name`
        name: String,
    },
}

pub async fn run(command: Command, settings: &Settings) -> anyhow::Result<()> {
    let (Command::Rename { new: name, .. } | Command::Accept { name }) = &command;
    let all = Providers::new(&settings.identity, &Clock::system())?.facts();
    let facts = all.iter().find(|provider| provider.name == *name).cloned();
    let mut facts = facts
        .with_context(|| format!("the settings have no [[identity]] named {name:?}; change them first"))?;
    let directory = settings.open_directory(Clock::system()).await?;
    if let Command::Rename { old, new } = &command {
        ensure!(
            all.iter().all(|provider| provider.name != *old),
            "the settings still have an [[identity]] named {old:?}"
        );
        let count = directory.users.rename_provider(old, new).await?;
        output::line(format_args!("Gave {count} user(s) of {old} to {new}."))?;
    }
    // The next start holds the users against the allow-list.
    facts.allow_list.clear();
    directory.users.record_provider(facts).await?;
    output::line(format_args!("Accepted {name}."))
}
