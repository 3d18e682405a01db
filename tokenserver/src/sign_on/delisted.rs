//! Signing out the people whom an allow-list no longer admits. A session does not go through the
//! provider again, so it would otherwise outlast the change.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_migrations::sign_on::{logins, profiles, service_tokens, sessions};
use eyrie_node_assignment::{DirectoryError, ProviderFacts};
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;

use crate::TokenServer;
use crate::identity::Profile;

const PAGE: i64 = 500;

/// The lists are read at the start, so this runs then, before the port opens.
pub(crate) async fn sign_out_delisted(server: &TokenServer) -> Result<(), DirectoryError> {
    if !server.providers.have_allow_lists() {
        return Ok(());
    }
    let mut after = Uid::MIN;
    loop {
        let page = server.directory.store.read(move |conn| Ok(signed_in_after(conn, after)?)).await?;
        let Some(&(last, _)) = page.last() else { return Ok(()) };
        after = last;
        for (uid, account) in page {
            let Some((key, profile)) = account else { continue };
            let profile = profile.and_then(|profile| serde_json::from_str(&profile).ok());
            if let Err(why) = server.providers.still_admit(&key, profile) {
                tracing::info!(%uid, why, "signing out a user whom the allow-list no longer admits");
                server.directory.login.log_out(uid).await?;
            }
        }
    }
}

/// After a change to a list, ends the tokens of each user who is not known to be on it. Those who are fetch new ones.
pub(crate) async fn revoke_delisted(server: &TokenServer) -> Result<(), DirectoryError> {
    revoke_where(server, |key, profile| server.providers.still_admit(key, profile).is_err()).await
}

/// Ends the tokens and the sessions of everyone who signed in with a provider that the settings no longer have.
pub(crate) async fn revoke_users_of(
    server: &TokenServer,
    removed: &ProviderFacts,
) -> Result<(), DirectoryError> {
    let remaining = server.providers.facts();
    let mut endings = vec![&removed.name, &removed.sync_domain];
    endings
        .retain(|ending| remaining.iter().all(|other| ![&other.name, &other.sync_domain].contains(ending)));
    revoke_where(server, |key, _| {
        key.rsplit_once('@').is_some_and(|(_, ending)| endings.iter().any(|own| *own == ending))
    })
    .await
}

/// `is_doubtful` takes a user's key in the directory, and their stored profile.
async fn revoke_where(
    server: &TokenServer,
    is_doubtful: impl Fn(&str, Option<Profile>) -> bool,
) -> Result<(), DirectoryError> {
    let mut after = Uid::MIN;
    loop {
        let next = move |conn: &mut Connection| {
            let current = users::table.filter(users::uid.gt(after).and(users::replaced_at.is_null()));
            let page: Vec<(Uid, String)> =
                current.order(users::uid).limit(PAGE).select((users::uid, users::email)).load(conn)?;
            let theirs = profiles::table.filter(profiles::uid.eq_any(page.iter().map(|(uid, _)| *uid)));
            let profiles: Vec<(Uid, String)> =
                theirs.select((profiles::uid, profiles::profile)).load(conn)?;
            Ok((page, HashMap::<Uid, String>::from_iter(profiles)))
        };
        let (page, profiles) = server.directory.store.read(next).await?;
        let Some(&(last, _)) = page.last() else { return Ok(()) };
        after = last;
        let profile = |uid| serde_json::from_str(profiles.get(uid)?).ok();
        let doubtful = page.iter().filter(|(uid, key)| is_doubtful(key, profile(uid)));
        server.directory.users.revoke_many(doubtful.map(|(uid, _)| *uid).collect()).await?;
    }
}

/// A user's key in the directory, and their stored profile.
type Account = (String, Option<String>);

/// The next users who have a session, a finished login or a service token.
fn signed_in_after(conn: &mut Connection, after: Uid) -> QueryResult<Vec<(Uid, Option<Account>)>> {
    macro_rules! next_uids {
        ($rows:expr, $uid:expr) => {
            $rows.filter($uid.gt(after)).select($uid).distinct().order($uid).limit(PAGE).load::<Uid>(conn)?
        };
    }
    let mut uids = next_uids!(sessions::table, sessions::uid);
    uids.extend(next_uids!(logins::table, logins::uid.assume_not_null()));
    uids.extend(next_uids!(
        service_tokens::table.filter(service_tokens::logged_out.eq(false)),
        service_tokens::uid
    ));
    uids.sort();
    uids.dedup();
    uids.truncate(PAGE as usize);
    let mut account = |uid| {
        let key: Option<String> = users::table.find(uid).select(users::email).get_result(conn).optional()?;
        let profile = profiles::table.find(uid).select(profiles::profile).get_result(conn).optional()?;
        Ok((uid, key.map(|key| (key, profile))))
    };
    uids.into_iter().map(&mut account).collect()
}
