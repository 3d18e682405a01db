//! Finding and describing users, for an operator.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_migrations::directory::{fits_email_column, leftovers, moves, outbox, users};
use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Query};
use serde::Serialize;

use super::{UserRow, Users, user_key};
use crate::error::DirectoryError;
use crate::nodes;
use crate::service::{self, Service};

/// A user, as an operator sees them.
#[derive(Clone, Debug, Serialize)]
pub struct UserInfo {
    pub uid: Uid,
    pub service: String,
    /// `users.email`: for `app-1.0`, the subject and the provider.
    pub email: String,
    pub node: Option<String>,
    pub generation: i64,
    pub epoch: i64,
    pub blocked: bool,
    /// The device that holds the sign-in, under `one_device`.
    pub device: Option<String>,
    /// Unix milliseconds.
    pub created_at: i64,
    pub replaced_at: Option<i64>,
    pub moving_to: Option<String>,
    /// Nodes that the user left without a copy.
    pub data_left_on: Vec<String>,
    /// Their shard has gone back to before their data came, so they get 503.
    pub data_missing: bool,
    /// Calls about this user that a node has not yet confirmed.
    pub pending_calls: i64,
    /// The payloads that a `sync-1.5` user stores, if their node is Eyrie's and answers.
    pub stored_bytes: Option<u64>,
}

impl Users {
    pub async fn get(&self, uid: Uid) -> Result<UserInfo, DirectoryError> {
        self.describe_all(move |conn| Ok(vec![UserRow::by_uid(conn, uid)?]))
            .await?
            .pop()
            .ok_or(DirectoryError::NoSuchUser(uid))
    }

    /// The next users after a uid, in order, without the rows that were replaced.
    pub async fn list(&self, after: Uid, limit: u16) -> Result<Vec<UserInfo>, DirectoryError> {
        self.describe_all(move |conn| Ok(UserRow::page(conn, after, limit)?)).await
    }

    /// The users that `text` names: a uid, `subject@provider`, or a `users.email`.
    pub async fn find(&self, text: &str) -> Result<Vec<UserInfo>, DirectoryError> {
        let text = text.trim().to_owned();
        self.describe_all(move |conn| {
            let mut records = match text.parse().map(|uid| UserRow::by_uid(conn, uid)) {
                Ok(Err(DirectoryError::NoSuchUser(_))) | Err(_) => Vec::new(),
                Ok(record) => vec![record?],
            };
            if let Some((subject, provider)) =
                text.rsplit_once('@').filter(|(_, provider)| fits_email_column(provider))
            {
                records.extend(UserRow::by_key(conn, &user_key(provider, subject))?);
            }
            // Other text may not fit the column's character set, and names no one anyway.
            if records.is_empty() && fits_email_column(&text) {
                records = UserRow::all_by_key(conn, &text)?;
            }
            Ok(records)
        })
        .await
    }

    /// The unreplaced rows that were made by `until` (Unix milliseconds), of one service or of all.
    pub async fn count(&self, service: Option<Service>, until: i64) -> Result<i64, DirectoryError> {
        let count = move |conn: &mut Connection| {
            let current =
                users::table.filter(users::replaced_at.is_null()).filter(users::created_at.le(until));
            Ok(match service.map(|service| service::find_id(conn, service)).transpose()? {
                None => current.count().get_result(conn)?,
                Some(None) => 0,
                Some(Some(id)) => current.filter(users::service.eq(id)).count().get_result(conn)?,
            })
        };
        self.store.database.maintain(count).await
    }

    async fn describe_all(
        &self,
        find: impl Query<Vec<UserRow>, DirectoryError>,
    ) -> Result<Vec<UserInfo>, DirectoryError> {
        let read = move |conn: &mut Connection| {
            let found =
                find(conn)?.into_iter().map(|record| Ok((record.has_gate(), describe(conn, record)?)));
            Ok(found.collect::<QueryResult<Vec<_>>>()?)
        };
        let mut users = self.store.snapshot(read).await?;
        let mut by_node = HashMap::<String, Vec<&mut UserInfo>>::new();
        for (has_gate, user) in users.iter_mut().filter(|(_, user)| user.service == Service::Sync.name()) {
            let url = nodes::canonical(user.node.as_deref().unwrap_or_default());
            if *has_gate || self.store.settings.local_nodes.contains_key(&url) {
                by_node.entry(url).or_default().push(user);
            }
        }
        let client = &self.nodes.client.assuming(Service::Sync);
        let measure = async |(url, users): (String, Vec<&mut UserInfo>)| {
            let sizes = client
                .usage(&url, &users.iter().map(|user| user.uid).collect::<Vec<_>>())
                .await
                .unwrap_or_default();
            users.into_iter().zip(sizes).for_each(|(user, bytes)| user.stored_bytes = Some(bytes));
        };
        let measuring: Vec<_> = by_node.into_iter().map(measure).collect();
        futures_util::future::join_all(measuring).await;
        Ok(users.into_iter().map(|(_, user)| user).collect())
    }
}

fn describe(conn: &mut Connection, record: UserRow) -> QueryResult<UserInfo> {
    let (uid, account) = (record.uid, record.account.unwrap_or_default());
    Ok(UserInfo {
        uid,
        service: record.service.unwrap_or_default(),
        email: record.email,
        node: record.node_url,
        generation: record.generation,
        epoch: account.epoch,
        blocked: account.blocked,
        device: account.device,
        created_at: record.created_at,
        replaced_at: record.replaced_at,
        moving_to: moves::table.find(uid).select(moves::to_url).get_result(conn).optional()?,
        data_left_on: leftovers::table.filter(leftovers::uid.eq(uid)).select(leftovers::url).load(conn)?,
        stored_bytes: None,
        data_missing: crate::gates::is_data_missing(conn, uid)?,
        pending_calls: outbox::table.filter(outbox::uid.eq(uid)).count().get_result(conn)?,
    })
}
