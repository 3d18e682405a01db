//! The directory's record of the identity providers. A user's key is a subject and a provider's name, so a
//! change to either's meaning would give people empty accounts, or someone else's.

use diesel::prelude::*;
use eyrie_migrations::directory::{EMAIL_BYTES, providers, users};
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;

use super::{UserRow, Users};
use crate::error::DirectoryError;

const PAGE: u16 = 500;
/// In place of the digest of an allow-list: the provider was removed.
const NOBODY: &str = "nobody";

/// A row of `eyrie_providers`.
#[derive(Clone, Debug, PartialEq, Queryable, Insertable)]
#[diesel(table_name = providers, treat_none_as_default_value = false)]
pub struct ProviderFacts {
    pub name: String,
    pub origin: String,
    pub sync_domain: String,
    pub allow_list: String,
}

impl Users {
    /// Fails if users were signed up under other settings. Gives the providers whose record is out of date.
    pub async fn check_providers(
        &self,
        all: Vec<ProviderFacts>,
    ) -> Result<Vec<ProviderFacts>, DirectoryError> {
        let check = move |conn: &mut Connection| {
            let stored: Vec<ProviderFacts> = providers::table.load(conn)?;
            for ProviderFacts { name, origin, sync_domain, .. } in &all {
                let earlier = stored.iter().find(|old| old.name == *name);
                if let Some(old) = earlier.filter(|old| old.origin != *origin)
                    && has_users(conn, name)?
                {
                    return Err(DirectoryError::Conflict(format!(
                        "the provider {name:?} was {}, and is {origin} now, so a subject may name another person; change it back, \
                         give the new one another `name`, or if the subjects are the same, run `eyrie providers accept {name}`",
                        old.origin
                    )));
                }
                if let Some(ProviderFacts { sync_domain: old, .. }) =
                    earlier.filter(|old| old.sync_domain != *sync_domain)
                    && has_users(conn, old)?
                {
                    return Err(DirectoryError::Conflict(format!(
                        "the provider {name:?} had the `email_domain` {old}, and with another its Sync users would find empty accounts; \
                         change it back, or run `eyrie providers accept {name}` to leave the old accounts behind"
                    )));
                }
                let is_renamed = |old: &&ProviderFacts| {
                    old.origin == *origin && all.iter().all(|new| new.name != old.name)
                };
                if let Some(ProviderFacts { name: old, .. }) =
                    stored.iter().find(is_renamed).filter(|_| earlier.is_none())
                    && has_users(conn, old)?
                {
                    return Err(DirectoryError::Conflict(format!(
                        "the provider {name:?} was named {old:?}, and its users would find empty accounts; change it back, or run \
                         `eyrie providers rename {old} {name}`; `eyrie providers accept {name}` leaves the old accounts behind"
                    )));
                }
            }
            Ok(all.iter().filter(|provider| !stored.contains(provider)).cloned().collect())
        };
        self.store.database.long_snapshot(check).await
    }

    /// The providers that have left the settings since the last start. Record each once its users are signed out.
    pub async fn removed_providers(
        &self,
        all: Vec<ProviderFacts>,
    ) -> Result<Vec<ProviderFacts>, DirectoryError> {
        let stored: Vec<ProviderFacts> = self.store.read(|conn| Ok(providers::table.load(conn)?)).await?;
        let is_gone =
            |old: &ProviderFacts| old.allow_list != NOBODY && all.iter().all(|new| new.name != old.name);
        Ok(stored
            .into_iter()
            .filter(is_gone)
            .map(|old| ProviderFacts { allow_list: NOBODY.to_owned(), ..old })
            .collect())
    }

    pub async fn record_provider(&self, facts: ProviderFacts) -> Result<(), DirectoryError> {
        let save = move |conn: &mut Connection| {
            diesel::delete(providers::table.find(&facts.name)).execute(conn)?;
            Ok(diesel::insert_into(providers::table).values(&facts).execute(conn).map(drop)?)
        };
        self.store.change(save).await
    }

    /// Gives the users of the provider `old` to `new`, and tells how many they were. It can be run again.
    pub async fn rename_provider(&self, old: &str, new: &str) -> Result<usize, DirectoryError> {
        let (mut after, mut total, now) = (Uid::MIN, 0, self.store.clock.millis());
        loop {
            let (suffix, new) = (format!("@{old}"), new.to_owned());
            let rename = move |conn: &mut Connection| {
                let (page, mut count) = (UserRow::page(conn, after, PAGE)?, 0);
                for record in page.iter().filter(|record| record.is_app()) {
                    let Some(subject) = record.email.strip_suffix(&suffix) else { continue };
                    let key = format!("{subject}@{new}");
                    if key.len() > EMAIL_BYTES || UserRow::by_key(conn, &key)?.is_some() {
                        return Err(DirectoryError::Conflict(format!(
                            "uid {} cannot become {key}, which is taken or too long; delete one of the two, and run this again",
                            record.uid
                        )));
                    }
                    diesel::update(users::table.find(record.uid)).set(users::email.eq(key)).execute(conn)?;
                    // Their seal has the key too.
                    record.settle(conn, now)?.tell_home(conn, now)?;
                    count += 1;
                }
                Ok(page.last().map(|last| (last.uid, count)))
            };
            let Some((last, count)) = self.store.change(rename).await? else { return Ok(total) };
            (after, total) = (last, total + count);
        }
    }
}

fn has_users(conn: &mut Connection, provider: &str) -> QueryResult<bool> {
    let pattern = format!("%@{}", provider.replace('_', "!_"));
    let theirs = users::table.filter(users::email.like(pattern).escape('!'));
    Ok(!theirs.select(users::uid).limit(1).load::<Uid>(conn)?.is_empty())
}
