//! Storing records: PUT, and POST with or without a batch.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_records_engine::Change;
use serde_json::json;

use super::batches::{self, SyncBatch};
use super::body::{self, Posted, too_large};
use super::plain_writes::PlainWrite;
use super::query::{Parameters, Upload};
use super::reply::{Answer, Precondition, found, written};
use super::time::Timestamp;
use super::{App, quota};

pub(super) async fn put(
    State(app): State<Arc<App>>,
    user: User,
    Path((_, collection, id)): Path<(Uid, String, String)>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    Parameters::parse(uri.query())?.listing()?;
    let change = body::one(&collection, id, &headers, &body, &app.limits)?;
    let precondition = Precondition::of_write(&headers)?;
    let outcome = Arc::new(PlainWrite { app, collection, changes: vec![change], precondition, is_put: true })
        .run(&user)
        .await?;
    Ok(outcome.map_or_else(|stop| stop, |version| written(version, Timestamp(version).to_string())))
}

pub(super) async fn post(
    State(app): State<Arc<App>>,
    user: User,
    Path((uid, collection)): Path<(Uid, String)>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    let parameters = Parameters::parse(uri.query())?;
    parameters.listing()?;
    let posted = body::many(&collection, &headers, &body, &app.limits)?;
    drop(body);
    let (upload, precondition, report) =
        (parameters.upload()?, Precondition::of_write(&headers)?, Report::of(&posted));
    let changes = posted.changes;
    if upload == Upload::Plain {
        let outcome =
            Arc::new(PlainWrite { app, collection, changes, precondition, is_put: false }).run(&user).await?;
        return Ok(outcome.map_or_else(|stop| stop, |version| report.stored_at(version)));
    }
    let post = BatchPost { uid, collection, changes, report, upload, precondition };
    let own = Arc::clone(&app);
    let response = app.node.write(&user, move |conn| post.apply(conn, &own)).await?;
    if response.extensions().get::<Unfinished>().is_some() {
        app.large_commit.finish(uid).await?;
    }
    Ok(response)
}

/// In the extensions of the reply to a commit that has only begun.
#[derive(Clone)]
struct Unfinished;

struct BatchPost {
    uid: Uid,
    collection: String,
    changes: Vec<Change>,
    report: Report,
    upload: Upload,
    precondition: Precondition,
}

impl BatchPost {
    fn apply(&self, conn: &mut Connection, app: &App) -> Answer {
        let Self { uid, collection, changes, report, upload, precondition } = self;
        let (mut store, at) = app.begin(conn, *uid)?;
        let mut others = batches::open_ones(conn, &[*uid], at.now)?;
        let mut take_batch = |id| {
            let index = others.iter().position(|batch| batch.id == id && batch.collection == *collection);
            index
                .map(|index| others.swap_remove(index))
                .ok_or_else(|| Error::bad_request("there is no such open batch in this collection"))
        };
        let named = match *upload {
            Upload::Stage(Some(id)) | Upload::Commit(id) => Some(take_batch(id)?),
            Upload::Plain | Upload::Stage(None) => None,
        };
        if let Some(stop) = precondition.stop(store.version_of(collection)) {
            return Ok(stop);
        }
        quota::check_room_for(&store, collection)?;
        let mut batch =
            named.map_or_else(|| SyncBatch::begin(conn, *uid, collection, &others, at.now), Ok)?;
        batch.stage(conn, changes)?;
        if batch.records as usize > app.limits.max_total_records
            || batch.bytes as usize > app.limits.max_total_bytes
        {
            return Err(too_large(
                "the batch would hold more than max_total_records or max_total_bytes".into(),
            ));
        }
        if let Upload::Commit(_) = upload {
            if batch.records > 0 {
                quota::check(conn, &store, &others, &app.limits, at.now)?;
            }
            let mut response = report.stored_at(at.version);
            if batch.commit(conn, &mut store, at, &app.large_commit)? {
                response.extensions_mut().insert(Unfinished);
            }
            return Ok(response);
        }
        let mut response =
            found(store.version_of(collection), report.body(&format!(r#""batch":"{}""#, batch.id)));
        *response.status_mut() = StatusCode::ACCEPTED;
        others.push(batch);
        if !changes.is_empty() {
            quota::check(conn, &store, &others, &app.limits, at.now)?;
        }
        Ok(response)
    }
}

/// The members of a POST's reply that say which records were taken.
struct Report(String);

impl Report {
    fn of(Posted { changes, failed }: &Posted) -> Self {
        let success: Vec<&str> = changes.iter().map(|change| change.id.as_str()).collect();
        Self(format!(r#""success":{},"failed":{}"#, json!(success), json!(failed)))
    }

    fn stored_at(&self, version: i64) -> Response {
        written(version, self.body(&format!(r#""modified":{}"#, Timestamp(version))))
    }

    fn body(&self, first_member: &str) -> String {
        format!("{{{first_member},{}}}", self.0)
    }
}
