//! The two listings, either of which can wait for a change.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::response::Response;
use eyrie_app_common::parameters::{decode_cursor, invalid, page_length, whole_number};
use eyrie_node_core::{Connection, Error, Location, User};
use eyrie_records_engine::UserRecords;
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::{IntoParams, ToSchema};

use super::page::{PageRequest, RecordPage, Scope, parse_cursor};
use super::reply::json;
use super::{App, History, check_name};

const LONGEST_WAIT: u64 = 60;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct BucketPath {
    /// Any text of up to 128 bytes, percent-encoded. Case matters.
    bucket: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct ChangeParameters {
    /// The `version` of an earlier listing.
    #[param(value_type = Option<i64>, minimum = 0)]
    since: Option<String>,
    /// With `since`: seconds to wait until something has changed, at most 60.
    #[param(value_type = Option<i64>, minimum = 0)]
    wait: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct PageParameters {
    /// Records in a page: 100 by default, and at most 1,000. A page of large records may be shorter.
    #[param(value_type = Option<i64>, minimum = 1)]
    limit: Option<String>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

/// A user's buckets.
#[derive(Serialize, ToSchema)]
pub(super) struct BucketList {
    /// That of the user's last write.
    version: i64,
    /// Those that have a record, in the order of their names' bytes.
    buckets: Vec<BucketSummary>,
}

#[derive(Serialize, ToSchema)]
struct BucketSummary {
    name: String,
    /// That of its last write.
    version: i64,
    count: i64,
    /// The size of its records' data.
    bytes: i64,
}

/// A listing as JSON.
struct Reading {
    body: Vec<u8>,
    /// If it has no news, the user's version when it was read.
    unchanged_at: Option<i64>,
}

impl BucketPath {
    pub fn name(path: Result<Path<Self>, PathRejection>) -> Result<String, Error> {
        let Path(Self { bucket }) = path?;
        check_name("bucket", &bucket, Location::Url).map(|()| bucket)
    }
}

impl ChangeParameters {
    fn parse(&self) -> Result<(Option<i64>, Duration), Error> {
        let (since, wait) =
            (whole_number("since", &self.since, 0)?, whole_number("wait", &self.wait, 0)?.unwrap_or(0));
        if wait > 0 && since.is_none() {
            return Err(invalid("wait", "sent together with `since`"));
        }
        Ok((since, Duration::from_secs(wait.unsigned_abs().min(LONGEST_WAIT))))
    }
}

/// List the user's buckets.
///
/// With `since` and `wait`, it answers once the user's version is another.
#[utoipa::path(
    get,
    path = "/records",
    params(ChangeParameters),
    responses(
        (status = 200, description = "All buckets.", body = BucketList),
        (status = 429, description = "Too many of the user's requests are waiting.", body = ErrorBody),
    )
)]
pub(super) async fn list_buckets(
    State(app): State<Arc<App>>,
    user: User,
    changes: Result<Query<ChangeParameters>, QueryRejection>,
) -> Result<Response, Error> {
    let (since, wait) = changes?.parse()?;
    let read = move |app: Arc<App>, user: User| async move {
        let (uid, now) = (user.id(), app.node.now());
        app.node
            .read(&user, move |conn| {
                let mut store = UserRecords::load(conn, uid)?;
                let version = store.version();
                store.leave_out_expired(conn, now)?;
                store.buckets.sort_by(|one, other| one.name.cmp(&other.name));
                let buckets = store.buckets.into_iter().filter(|bucket| bucket.records > 0);
                let buckets = buckets.map(|bucket| BucketSummary {
                    name: bucket.name,
                    version: bucket.version,
                    count: bucket.records,
                    bytes: bucket.bytes,
                });
                let body = serde_json::to_vec(&BucketList { version, buckets: buckets.collect() })
                    .map_err(Error::internal)?;
                Ok(Reading { body, unchanged_at: since.filter(|since| *since == version) })
            })
            .await
    };
    app.read_or_wait(user, wait, read).await
}

/// List a bucket's records, or what has changed in it.
///
/// With `since`, deletions are listed too. An unknown bucket is empty.
#[utoipa::path(
    get,
    path = "/records/{bucket}",
    params(BucketPath, PageParameters, ChangeParameters),
    responses(
        (status = 200, description = "A page.", body = RecordPage),
        (status = 410, description = "`history-gone`: list afresh, and drop what that listing lacks. With `lost_after`, first send again what you hold from after that version.", body = ErrorBody),
        (status = 429, description = "Too many of the user's requests are waiting.", body = ErrorBody),
    )
)]
pub(super) async fn list_records(
    State(app): State<Arc<App>>,
    user: User,
    path: Result<Path<BucketPath>, PathRejection>,
    changes: Result<Query<ChangeParameters>, QueryRejection>,
    page: Result<Query<PageParameters>, QueryRejection>,
) -> Result<Response, Error> {
    let (bucket, (since, wait), Query(page)) = (BucketPath::name(path)?, changes?.parse()?, page?);
    let (scope, after) = match decode_cursor(&page.cursor, parse_cursor)? {
        Some((scope, _)) if since.is_some_and(|since| scope != Scope::Since(since)) => {
            return Err(invalid("cursor", "from a listing with the same `since`"));
        }
        Some((scope, after)) => (scope, Some(after)),
        None => (since.map_or(Scope::All(None), Scope::Since), None),
    };
    let wait = if after.is_some() { Duration::ZERO } else { wait };
    let request = PageRequest { bucket, scope, after, limit: page_length(&page.limit)? };
    app.read_or_wait(user, wait, move |app, user| app.read_page(user, request.clone())).await
}

impl App {
    async fn read_page(self: Arc<Self>, user: User, request: PageRequest) -> Result<Reading, Error> {
        loop {
            let (uid, now, request) = (user.id(), self.node.now(), request.clone());
            let read = move |conn: &mut Connection| {
                let (store, history) = (UserRecords::load(conn, uid)?, History::load(conn, uid)?);
                // An expiry is a change too, and must not wait for the sweep.
                if matches!(request.scope, Scope::Since(_)) && !store.some_expired(conn, now)?.is_empty() {
                    return Ok(None);
                }
                request.read(conn, &store, &history, now).map(Some)
            };
            if let Some(page) = self.node.read(&user, read).await? {
                return Ok(Reading {
                    unchanged_at: page.records.is_empty().then_some(page.version),
                    body: page.to_json().map_err(Error::internal)?,
                });
            }
            self.edit(&user, |conn, edit| Ok(edit.expire_some(conn)?)).await?;
        }
    }

    /// Answers once there is news, or the time is up.
    async fn read_or_wait<Read>(
        self: Arc<Self>,
        user: User,
        wait: Duration,
        read: impl Fn(Arc<Self>, User) -> Read + Send + 'static,
    ) -> Result<Response, Error>
    where
        Read: Future<Output = Result<Reading, Error>> + Send,
    {
        // Before the first read, so that no write falls between that and the wait.
        let (deadline, waiter) = (Instant::now() + wait, (!wait.is_zero()).then(|| self.waiters.join(&user)));
        let mut reading = read(Arc::clone(&self), user.clone()).await?;
        let Some(waiter) = waiter.filter(|_| reading.unchanged_at.is_some()).transpose()? else {
            return Ok(json(reading.body));
        };
        Ok(user.clone().reply_later(async move {
            while let Some(version) = reading.unchanged_at {
                tokio::select! {
                    biased;
                    () = tokio::time::sleep_until(deadline) => break,
                    () = self.node.stopping() => break,
                    () = waiter.change_after(version) => {}
                }
                // Boxed, so that the memory for a read is held only while it runs.
                reading = Box::pin(read(Arc::clone(&self), user.clone())).await?;
            }
            Ok::<_, Error>(json(reading.body))
        }))
    }
}
