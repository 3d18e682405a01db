//! Removing replaced rows, and the data that they name.

use std::collections::HashMap;
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, nodes, own_sync_nodes, users};
use eyrie_shared::db::Connection;
use eyrie_shared::hawk::Outgoing;
use eyrie_shared::token::{self, TokenKey};
use eyrie_shared::{BaseUrl, Uid, outbound};
use reqwest::header::AUTHORIZATION;
use reqwest::{StatusCode, Url};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{SyncUsers, fxa_kid};
use crate::error::DirectoryError;
use crate::gates::Delivery;
use crate::nodes::placement;
use crate::service::{self, Service};
use crate::users::{AccountEvent, UserRow};

const PAGE: i64 = 200;
const DELETE_TRIES: u32 = 3;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeOptions {
    pub service: Service,
    /// Seconds for which a replaced row is kept.
    pub grace_period: u32,
    /// Stop after this many rows; 0 for no limit.
    pub max_records: usize,
    /// Only uids above this.
    pub range_start: Option<Uid>,
    /// Only uids below this.
    pub range_end: Option<Uid>,
    pub dry_run: bool,
    /// Purge rows on downed nodes too.
    pub force: bool,
    /// With `force`, send a downed node's `DELETE`s here instead.
    pub override_node: Option<BaseUrl>,
    /// Seconds for each `DELETE`.
    pub request_timeout: u32,
}

impl Default for PurgeOptions {
    fn default() -> Self {
        Self {
            service: Service::App,
            grace_period: 86_400,
            max_records: 0,
            range_start: None,
            range_end: None,
            dry_run: false,
            force: false,
            override_node: None,
            request_timeout: 60,
        }
    }
}

#[derive(Debug, Default, Serialize)]
pub struct PurgeReport {
    pub purged: usize,
    /// Rows on downed nodes, and rows of blocked users.
    pub skipped: usize,
    pub failed: usize,
    pub first_failure: Option<String>,
}

#[derive(Clone, Queryable)]
struct ReplacedRow {
    uid: Uid,
    email: String,
    generation: i64,
    keys_changed_at: Option<i64>,
    client_state: String,
    node_id: i64,
    /// Its URL and `downed`.
    node: Option<(String, i32)>,
    blocked: Option<bool>,
    own_sync_url: Option<String>,
}

/// One run over old rows.
struct PurgeRun<'a> {
    sync: &'a SyncUsers,
    options: &'a PurgeOptions,
    /// The operator is deleting this one user.
    deleting: bool,
    /// Rows on Mozilla's nodes are left to the operator.
    only_own_nodes: bool,
    /// Why some of Eyrie's nodes have not confirmed an erasure. The outbox goes on trying.
    unconfirmed: Vec<String>,
    report: PurgeReport,
    /// The number of users on each node, counted once in a run. Purging never lowers a node's load below
    /// this: a row that came from a change of keys never raised the load, so subtracting one for every
    /// purged row would take it too low.
    floors: HashMap<i64, i32>,
}

impl SyncUsers {
    /// For `sync-1.5`, removes replaced rows and their storage. For `app-1.0`, deletes the users
    /// whose provider reported their account deleted.
    pub async fn purge(&self, options: &PurgeOptions) -> Result<PurgeReport, DirectoryError> {
        let cutoff = self.store.clock.millis() - i64::from(options.grace_period) * 1000;
        Ok(PurgeRun::new(self, options).run(cutoff, None).await?.report)
    }

    /// Purges what has been replaced for `sync_purge_grace_period` on Eyrie's own nodes.
    pub(crate) async fn purge_own_nodes(&self) -> Result<(), DirectoryError> {
        if self.store.read(|conn| Ok(own_sync_nodes::table.count().get_result::<i64>(conn)?)).await? == 0 {
            return Ok(());
        }
        let options = PurgeOptions { service: Service::Sync, ..PurgeOptions::default() };
        let cutoff =
            self.store.clock.millis() - i64::from(self.store.settings.sync_purge_grace_period) * 1000;
        let purged = PurgeRun { only_own_nodes: true, ..PurgeRun::new(self, &options) }
            .run(cutoff, None)
            .await?
            .report
            .purged;
        if purged > 0 {
            tracing::info!(purged, "purged the data of replaced sync-1.5 uids");
        }
        Ok(())
    }

    /// Retires a user, and purges their rows now. Those that fail stay, retired. A row that was replaced goes alone.
    pub(crate) async fn delete(&self, record: UserRow) -> Result<Delivery, DirectoryError> {
        let (uid, email) = (record.uid.get(), record.email);
        let mut options = PurgeOptions { service: Service::Sync, ..PurgeOptions::default() };
        if record.replaced_at.is_some() && record.generation != i64::MAX {
            (options.range_start, options.range_end) =
                (Some(Uid::new(uid - 1)), Some(Uid::new(uid.saturating_add(1))));
        }
        if !self.keep_block(email.clone(), record.uid).await? && options.range_start.is_none() {
            self.apply_event(email.clone(), AccountEvent::Deleted).await?;
        }
        let PurgeRun { report, unconfirmed, .. } =
            PurgeRun { deleting: true, ..PurgeRun::new(self, &options) }.run(i64::MAX, Some(email)).await?;
        let skipped = (report.skipped > 0).then(|| "the user's node is marked down".to_owned());
        let pending = report.first_failure.into_iter().chain(skipped);
        Ok(Delivery {
            pending: pending
                .map(|why| format!("{why}; delete them again when it is back (`eyrie users delete`)"))
                .chain(unconfirmed)
                .collect(),
        })
    }
}

impl<'a> PurgeRun<'a> {
    fn new(sync: &'a SyncUsers, options: &'a PurgeOptions) -> Self {
        Self {
            sync,
            options,
            deleting: false,
            only_own_nodes: false,
            unconfirmed: Vec::new(),
            report: PurgeReport::default(),
            floors: HashMap::new(),
        }
    }

    async fn run(mut self, cutoff: i64, email: Option<String>) -> Result<Self, DirectoryError> {
        let PurgeOptions { service, range_start, range_end, max_records, .. } = *self.options;
        let mut after = range_start.unwrap_or(Uid::MIN);
        loop {
            let (uids, email) = (after..range_end.unwrap_or(Uid::new(i64::MAX)), email.clone());
            let next = move |conn: &mut Connection| {
                Ok::<_, DirectoryError>(replaced_rows(conn, service, cutoff, &uids, email.as_deref())?)
            };
            let page = self.sync.store.database.maintain(next).await?;
            let Some(last) = page.last() else { return Ok(self) };
            after = last.uid;
            for row in page {
                if max_records > 0 && self.report.purged + self.report.failed >= max_records {
                    return Ok(self);
                }
                self.purge_row(row).await?;
            }
        }
    }

    async fn purge_row(&mut self, row: ReplacedRow) -> Result<(), DirectoryError> {
        let (sync, uid) = (self.sync, row.uid);
        let is_sync = self.options.service == Service::Sync;
        let is_own = row.own_sync_url.is_some();
        if self.only_own_nodes && !is_own {
            return Ok(());
        }
        // The outbox reaches one of Eyrie's nodes whenever it is back.
        let downed = !is_own && row.node.as_ref().is_some_and(|(_, downed)| *downed != 0);
        // The row is what keeps a block in force. A deletion has made another for that.
        if is_sync && ((row.blocked == Some(true) && !self.deleting) || (downed && !self.options.force)) {
            self.report.skipped += 1;
            return Ok(());
        }
        if self.options.dry_run {
            // A dry run counts the row and deletes nothing.
        } else if !is_sync {
            sync.users.delete(uid).await?;
        } else if let Err(failure) = self.delete_storage(&row, downed).await? {
            self.report.failed += 1;
            self.report.first_failure.get_or_insert(failure);
            if self.deleting {
                return Ok(());
            }
            // Postponed by a grace period, so that it does not hold up each later pass.
            let postpone =
                diesel::update(users::table.find(uid)).set(users::replaced_at.eq(sync.store.clock.millis()));
            return sync.store.change(move |conn| Ok(postpone.clone().execute(conn).map(drop)?)).await;
        } else {
            self.delete_row(&row).await?;
        }
        self.report.purged += 1;
        Ok(())
    }

    async fn delete_storage(
        &self,
        row: &ReplacedRow,
        downed: bool,
    ) -> Result<Result<(), String>, DirectoryError> {
        let Some((own_node, _)) = row.node.as_ref().filter(|_| row.own_sync_url.is_none()) else {
            return Ok(Ok(()));
        };
        let node =
            self.options.override_node.as_ref().filter(|_| downed).map_or(own_node.as_str(), BaseUrl::as_str);
        let kid = key_id(row.keys_changed_at, row.generation, &row.client_state);
        // Spanner files data under the key id, so there it may be the current row's data too.
        if node != own_node || self.sync.store.settings.sync_spanner_node_id.is_some() {
            let email = row.email.clone();
            let rows = self.sync.store.read(move |conn| Ok(super::records::rows(conn, &email)?)).await?;
            let live = rows.first().filter(|live| live.uid != row.uid && live.generation != i64::MAX);
            if live
                .is_some_and(|live| key_id(live.keys_changed_at, live.generation, &live.client_state) == kid)
            {
                return Ok(Ok(()));
            }
        }
        let missing =
            || DirectoryError::Invalid("purging sync-1.5 needs `sync_secret` under [directory]".into());
        let key = TokenKey::new(self.sync.store.settings.sync_secret.clone().ok_or_else(missing)?);
        Ok(self
            .send_delete(&key, node, row, &kid)
            .await
            .map_err(|why| format!("{node} did not delete uid {}: {why}", row.uid)))
    }

    async fn send_delete(
        &self,
        key: &TokenKey,
        node: &str,
        row: &ReplacedRow,
        kid: &str,
    ) -> Result<(), String> {
        let clock = &self.sync.store.clock;
        let url =
            Url::parse(&Service::Sync.api_endpoint(node, row.uid)).map_err(|error| error.to_string())?;
        let (salt, fxa_uid) = (token::fresh_salt(), row.email.split('@').next());
        let claims = json!({"uid": row.uid, "node": node, "fxa_uid": fxa_uid, "fxa_kid": kid, "salt": salt, "expires": clock.seconds() + 300});
        let token = key.issue(&claims, &salt).map_err(|error| error.to_string())?;
        let mut tries = 0;
        loop {
            let authorization =
                Outgoing::new("DELETE", &url, clock.seconds()).authorization(&token.id, &token.key, None);
            let request =
                self.sync.nodes.client.http.delete(url.clone()).header(AUTHORIZATION, authorization);
            let reply =
                request.timeout(Duration::from_secs(self.options.request_timeout.into())).send().await;
            let status = reply.map_err(|error| outbound::describe(&error))?.status();
            tries += 1;
            // A redirect has deleted nothing.
            if status.is_success() || status == StatusCode::NOT_FOUND {
                return Ok(());
            }
            // As in Mozilla's script, a node that is failing is left for the next pass.
            if matches!(status.as_u16(), 500..=504) || tries == DELETE_TRIES {
                return Err(status.to_string());
            }
            tokio::time::sleep(Duration::from_millis(100 << tries)).await;
        }
    }

    async fn delete_row(&mut self, row: &ReplacedRow) -> Result<(), DirectoryError> {
        let (uid, node) = (row.uid, row.node_id);
        let counted = self.sync.store.settings.sync_spanner_node_id.is_none();
        if counted && !self.floors.contains_key(&node) {
            let count = move |conn: &mut Connection| {
                Ok::<_, DirectoryError>(crate::nodes::count_users(conn, Service::Sync, node)?)
            };
            let living = self.sync.store.database.maintain(count).await?;
            self.floors.insert(node, i32::try_from(living).unwrap_or(i32::MAX));
        }
        let (floor, now) = (self.floors.get(&node).copied(), self.sync.store.clock.millis());
        let delete = move |conn: &mut Connection| {
            let Some(record) = UserRow::by_uids(conn, &[uid])?.pop() else { return Ok(()) };
            record.account_or_new(conn, now)?.erase(conn, now)?;
            let deleted = diesel::delete(users::table.find(uid)).execute(conn)? == 1;
            Ok(floor.filter(|_| deleted).map_or(Ok(()), |floor| placement::count_out(conn, node, floor))?)
        };
        self.sync.store.change(delete).await?;
        self.unconfirmed.extend(self.sync.gates.delivery(uid).await.pending);
        Ok(())
    }
}

fn key_id(keys_changed_at: Option<i64>, generation: i64, client_state: &str) -> String {
    fxa_kid(keys_changed_at.filter(|&keys| keys != 0).unwrap_or(generation), client_state)
}

/// Both ends of `uids` are exclusive.
fn replaced_rows(
    conn: &mut Connection,
    service: Service,
    cutoff: i64,
    uids: &std::ops::Range<Uid>,
    email: Option<&str>,
) -> QueryResult<Vec<ReplacedRow>> {
    let Some(service_id) = service::find_id(conn, service)? else { return Ok(Vec::new()) };
    // An `app-1.0` row that is merely unassigned still has its user's live data.
    let least_generation = if service == Service::App { i64::MAX } else { i64::MIN };
    let rows = users::table
        .left_join(nodes::table.on(nodes::id.eq(users::nodeid)))
        .left_join(accounts::table.on(accounts::uid.eq(users::uid)))
        .left_join(own_sync_nodes::table.on(own_sync_nodes::url.eq(nodes::node)))
        .filter(users::service.eq(service_id).and(users::replaced_at.lt(cutoff)))
        .filter(users::uid.gt(uids.start).and(users::uid.lt(uids.end)))
        .filter(users::generation.ge(least_generation))
        .order(users::uid)
        .limit(PAGE)
        .select((
            users::uid,
            users::email,
            users::generation,
            users::keys_changed_at,
            users::client_state,
            users::nodeid,
            (nodes::node, nodes::downed).nullable(),
            accounts::blocked.nullable(),
            own_sync_nodes::url.nullable(),
        ));
    match email {
        Some(email) => rows.filter(users::email.eq(email)).load(conn),
        None => rows.load(conn),
    }
}
