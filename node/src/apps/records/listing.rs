//! The two listings, either of which can wait for a change.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::response::Response;
use eyrie_shared::wire::ErrorBody;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::{IntoParams, ToSchema};

use super::page::{PageRequest, RecordPage, Scope, parse_cursor};
use super::{App, History, check_name};
use crate::apps::parameters::{decode_cursor, invalid, page_length, whole_number};
use crate::records::Store;
use crate::{Connection, Error, Location, User};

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
) -> Result<Json<BucketList>, Error> {
    let (since, wait) = changes?.parse()?;
    let read = || {
        let (uid, now) = (user.id(), app.node.now());
        app.node.read(&user, move |conn| {
            let (mut store, version) = (Store::load(conn, uid)?, History::load(conn, uid)?.version);
            store.leave_out_expired(conn, now)?;
            store.buckets.sort_by(|one, other| one.name.cmp(&other.name));
            let buckets = store.buckets.into_iter().filter(|bucket| bucket.records > 0);
            let buckets = buckets.map(|bucket| BucketSummary {
                name: bucket.name,
                version: bucket.version,
                count: bucket.records,
                bytes: bucket.bytes,
            });
            Ok(BucketList { version, buckets: buckets.collect() })
        })
    };
    app.read_or_wait(&user, wait, read, |list| since.filter(|since| *since == list.version)).await.map(Json)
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
        (status = 410, description = "`history-gone`: list afresh, and drop what that listing lacks.", body = ErrorBody),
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
    let read = || app.read_page(&user, &request);
    app.read_or_wait(&user, wait, read, |page| page.records.is_empty().then_some(page.version))
        .await?
        .into_reply()
}

impl App {
    async fn read_page(&self, user: &User, request: &PageRequest) -> Result<RecordPage, Error> {
        loop {
            let (uid, now, request) = (user.id(), self.node.now(), request.clone());
            let read = move |conn: &mut Connection| {
                let (store, history) = (Store::load(conn, uid)?, History::load(conn, uid)?);
                // An expiry is a change too, and must not wait for the sweep.
                if matches!(request.scope, Scope::Since(_)) && !store.some_expired(conn, now)?.is_empty() {
                    return Ok(None);
                }
                request.read(conn, &store, &history, now).map(Some)
            };
            if let Some(page) = self.node.read(user, read).await? {
                return Ok(page);
            }
            self.edit(user, |conn, edit| Ok(edit.expire_some(conn)?)).await?;
        }
    }

    /// Reads until there is news or the time is up. `unchanged_at` gives the version of a result that has no news.
    async fn read_or_wait<T, Read: Future<Output = Result<T, Error>>>(
        &self,
        user: &User,
        wait: Duration,
        read: impl Fn() -> Read,
        unchanged_at: impl Fn(&T) -> Option<i64>,
    ) -> Result<T, Error> {
        // Before the first read, so that no write falls between that and the wait.
        let (deadline, waiter) = (Instant::now() + wait, (!wait.is_zero()).then(|| self.waiters.join(user)));
        loop {
            // Boxed, so that a request holds the memory for a read only while it reads.
            let result = Box::pin(read()).await?;
            let Some((waiter, version)) = waiter.as_ref().zip(unchanged_at(&result)) else {
                return Ok(result);
            };
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(deadline) => return Ok(result),
                () = self.node.stopping() => return Ok(result),
                woken = waiter.change_after(version) => woken?,
            }
        }
    }
}
