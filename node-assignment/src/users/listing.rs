//! Finding and describing users, for an operator.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_migrations::directory::{fits_email_column, leftovers, moves, outbox, users};
use eyrie_shared::db::{Connection, Query, Sql, SqlValue};
use eyrie_shared::insight::{Contents, Look};
use eyrie_shared::{BaseUrl, Uid};
use serde::Serialize;

use super::key::escape;
use super::{Account, UserRow, Users, user_key};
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
    /// The size of their records, if their node is Eyrie's and answers.
    pub stored_bytes: Option<u64>,
}

/// Which users to list. The conditions combine.
#[derive(Clone, Default)]
pub struct UserFilter {
    pub node: Option<BaseUrl>,
    pub blocked: Option<bool>,
    /// A part of the account's name, in any case.
    pub text: Option<String>,
}

impl Users {
    pub async fn get(&self, uid: Uid) -> Result<UserInfo, DirectoryError> {
        self.describe_all(move |conn| Ok(vec![UserRow::by_uid(conn, uid)?]))
            .await?
            .pop()
            .ok_or(DirectoryError::NoSuchUser(uid))
    }

    /// The next users after a uid, in order, without the rows that were replaced.
    pub async fn list(
        &self,
        after: Uid,
        limit: u16,
        filter: UserFilter,
    ) -> Result<Vec<UserInfo>, DirectoryError> {
        self.describe_all(move |conn| {
            let uids = filter.next(conn, after, limit)?;
            Ok(if uids.is_empty() { Vec::new() } else { UserRow::by_uids(conn, &uids)? })
        })
        .await
    }

    pub async fn is_blocked(&self, uid: Uid) -> Result<bool, DirectoryError> {
        self.store
            .read(move |conn| Ok(Account::find(conn, uid)?.is_some_and(|account| account.blocked)))
            .await
    }

    /// A user's buckets, or a page of one's records, from their node.
    pub async fn contents(&self, look: Look) -> Result<Contents, DirectoryError> {
        let uid = look.uid;
        let record = self.store.read(move |conn| UserRow::by_uid(conn, uid)).await?;
        let (service, url) = self
            .own_node_of(&record)
            .ok_or_else(|| DirectoryError::Conflict(format!("uid {uid} is on none of Eyrie's own nodes")))?;
        self.nodes.client.assuming(service).records(&url, &look).await
    }

    fn own_node_of(&self, record: &UserRow) -> Option<(Service, String)> {
        let url = nodes::canonical(record.node_url.as_deref()?);
        (record.has_gate() || self.store.settings.local_nodes.contains_key(&url))
            .then(|| (record.own_service(), url))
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
        let own = self.clone();
        let read = move |conn: &mut Connection| {
            let found =
                find(conn)?.into_iter().map(|record| Ok((own.own_node_of(&record), describe(conn, record)?)));
            Ok(found.collect::<QueryResult<Vec<_>>>()?)
        };
        let mut users = self.store.snapshot(read).await?;
        let mut by_node = HashMap::<(Service, String), Vec<&mut UserInfo>>::new();
        for (node, user) in &mut users {
            if let Some(node) = node.take() {
                by_node.entry(node).or_default().push(user);
            }
        }
        let measure = async |((service, url), users): ((Service, String), Vec<&mut UserInfo>)| {
            let client = self.nodes.client.assuming(service);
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

impl UserFilter {
    fn next(&self, conn: &mut Connection, after: Uid, limit: u16) -> Result<Vec<Uid>, DirectoryError> {
        let mut query = Sql::new("SELECT uid FROM users WHERE uid > ? AND replaced_at IS NULL").bind(after);
        if let Some(url) = &self.node {
            let found = nodes::find(conn, Service::App, url.as_str())?.or(nodes::find(
                conn,
                Service::Sync,
                url.as_str(),
            )?);
            let unknown = || DirectoryError::Invalid(format!("{url} is not a registered node"));
            query = query.push(" AND nodeid = ?").bind(found.ok_or_else(unknown)?.id);
        }
        if let Some(blocked) = self.blocked {
            query = query.push(if blocked { " AND" } else { " AND NOT" });
            query =
                query.push(" EXISTS (SELECT 1 FROM eyrie_accounts a WHERE a.uid = users.uid AND a.blocked)");
        }
        if let Some(text) = &self.text {
            let patterns = spellings(text.trim())
                .map(|text| format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_")));
            let any = vec!["LOWER(email) LIKE ? ESCAPE '!'"; patterns.len()].join(" OR ");
            query = patterns.into_iter().fold(query.push(&format!(" AND ({any})")), |query, pattern| {
                query.bind(SqlValue::Text(Some(pattern.into())))
            });
        }
        Ok(query.push(" ORDER BY uid LIMIT ?").bind(i64::from(limit)).rows::<BigInt>().load(conn)?)
    }
}

/// A key escapes capitals, so a name is looked for as it is listed, as it is typed, and in its usual cases.
fn spellings(text: &str) -> [String; 4] {
    let capitalise = |word: &str| {
        let mut letters = word.chars();
        letters.next().into_iter().flat_map(char::to_uppercase).collect::<String>() + letters.as_str()
    };
    let lower = text.to_lowercase();
    let capitalised: String = lower.split_inclusive(' ').map(capitalise).collect();
    let listed = if fits_email_column(&lower) { lower.clone() } else { escape(&lower) };
    [listed, escape(text), escape(&lower), escape(&capitalised)]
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
