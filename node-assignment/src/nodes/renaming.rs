//! Giving a node a new URL. Its users stay with it.

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, leftovers, moves, nodes, outbox, own_sync_nodes, shards};
use eyrie_shared::BaseUrl;
use eyrie_shared::db::Connection;

use super::registry::{being_drained, check_url, still_draining};
use super::{Nodes, canonical, find, find_with_gates, get};
use crate::error::DirectoryError;
use crate::service::Service;

impl Nodes {
    pub async fn rename(&self, old: &str, new: &BaseUrl) -> Result<(), DirectoryError> {
        check_url(new)?;
        let (old, new) = (canonical(old), new.clone());
        let now = self.store.clock.millis();
        let unless_draining = move |conn: &mut Connection| match being_drained(conn, now)?.contains(&old) {
            true => Err(still_draining(&old)),
            false => rename(conn, &old, new.as_str()),
        };
        self.store.change(unless_draining).await
    }

    /// Renames several at once, as `(old, new)`. One node's new URL may be another's old one.
    pub async fn rename_all(&self, mut renamed: Vec<(BaseUrl, BaseUrl)>) -> Result<(), DirectoryError> {
        renamed.retain(|(old, new)| old != new);
        self.store
            .change(move |conn| {
                let placed = || renamed.iter().enumerate().map(|(index, urls)| (format!("#{index}"), urls));
                placed().try_for_each(|(placeholder, (old, _))| rename(conn, old.as_str(), &placeholder))?;
                placed().try_for_each(|(placeholder, (_, new))| rename(conn, &placeholder, new.as_str()))
            })
            .await
    }
}

fn rename(conn: &mut Connection, old: &str, new: &str) -> Result<(), DirectoryError> {
    let service = match find_with_gates(conn, old)? {
        Some(node) => node.service(),
        None if find(conn, Service::Sync, old)?.is_some() => Service::Sync,
        None => {
            return Err(DirectoryError::Invalid(format!(
                "{old} is not a registered node (`eyrie nodes list`)"
            )));
        }
    };
    let node = get(conn, service, old)?;
    if find(conn, service, new)?.is_some() || find_with_gates(conn, new)?.is_some() {
        let cure = "remove it first (`eyrie nodes remove`)";
        return Err(DirectoryError::Conflict(format!("{new} is already a node; {cure}")));
    }
    let waiting: i64 = outbox::table.filter(outbox::url.eq(new)).count().get_result(conn)?;
    let left: i64 = leftovers::table.filter(leftovers::url.eq(new)).count().get_result(conn)?;
    if waiting + left > 0 {
        let cure = "have that node forgotten first (`eyrie nodes remove URL --forget`)";
        return Err(DirectoryError::Conflict(format!(
            "an earlier node at {new} may still hold data; {cure}"
        )));
    }
    diesel::update(nodes::table.find(node.id)).set(nodes::node.eq(new)).execute(conn)?;
    diesel::delete(shards::table.find(new)).execute(conn)?;
    diesel::delete(own_sync_nodes::table.find(new)).execute(conn)?;
    macro_rules! follow {
        ($($table:ident::$column:ident),*) => {$(
            diesel::update($table::table.filter($table::$column.eq(old))).set($table::$column.eq(new)).execute(conn)?;
        )*};
    }
    follow!(
        own_sync_nodes::url,
        accounts::home,
        shards::url,
        outbox::url,
        leftovers::url,
        moves::from_url,
        moves::to_url
    );
    Ok(())
}
