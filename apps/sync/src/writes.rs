//! Storing records: PUT, and POST with or without a batch.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use eyrie_node_core::{Connection, Error, Uid, User};
use serde_json::json;

use super::batches::{self, Batch};
use super::body::{self, Posted, too_large};
use super::query::{Parameters, Upload};
use super::reply::{Answer, Precondition, found, written};
use super::time::Timestamp;
use super::{App, quota};

pub(super) async fn put(
    State(app): State<Arc<App>>,
    user: User,
    Path((uid, collection, id)): Path<(Uid, String, String)>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    Parameters::parse(uri.query())?.listing()?;
    let change = body::one(&collection, id, &headers, &body, &app.limits)?;
    let (precondition, node) = (Precondition::of_write(&headers)?, app.node.clone());
    // Here a precondition is about the record.
    if matches!(precondition, Precondition::None)
        && let Some(version) =
            app.write_with_others(&user, &collection, std::slice::from_ref(&change), precondition).await?
    {
        return Ok(written(version, Timestamp(version).to_string()));
    }
    let write = move |conn: &mut Connection| {
        let (mut store, at) = app.begin(conn, uid)?;
        if !matches!(precondition, Precondition::None)
            && let Some(stop) =
                precondition.stop(store.record_version(conn, &collection, &change.id, at.now)?.unwrap_or(0))
        {
            return Ok(stop);
        }
        let open = app.batches_for_quota(conn, uid, at.now)?;
        quota::check(conn, &store, &open, &app.limits, at.now)?;
        quota::check_room_for(&store, &collection)?;
        store.put(conn, &collection, std::slice::from_ref(&change), at)?;
        Ok(written(at.version, Timestamp(at.version).to_string()))
    };
    node.write(&user, write).await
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
    let post = Post {
        uid,
        collection,
        posted,
        upload: parameters.upload()?,
        precondition: Precondition::of_write(&headers)?,
    };
    if post.upload == Upload::Plain
        && let Some(version) =
            app.write_with_others(&user, &post.collection, &post.posted.changes, post.precondition).await?
    {
        return Ok(post.stored_at(version));
    }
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

struct Post {
    uid: Uid,
    collection: String,
    posted: Posted,
    upload: Upload,
    precondition: Precondition,
}

impl Post {
    fn apply(&self, conn: &mut Connection, app: &App) -> Answer {
        let Self { uid, collection, posted: Posted { changes, .. }, upload, precondition } = self;
        let (mut store, at) = app.begin(conn, *uid)?;
        let mut others = if *upload == Upload::Plain {
            app.batches_for_quota(conn, *uid, at.now)?
        } else {
            batches::open_ones(conn, *uid, at.now)?
        };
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
        if *upload == Upload::Plain {
            if !changes.is_empty() {
                quota::check(conn, &store, &others, &app.limits, at.now)?;
            }
            store.put(conn, collection, changes, at)?;
            return Ok(self.stored_at(at.version));
        }

        let mut batch = named.map_or_else(|| Batch::begin(conn, *uid, collection, &others, at.now), Ok)?;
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
            let mut response = self.stored_at(at.version);
            if batch.commit(conn, &mut store, at, &app.large_commit)? {
                response.extensions_mut().insert(Unfinished);
            }
            return Ok(response);
        }
        let mut response =
            found(store.version_of(collection), self.report(&format!(r#""batch":"{}""#, batch.id)));
        *response.status_mut() = StatusCode::ACCEPTED;
        others.push(batch);
        if !changes.is_empty() {
            quota::check(conn, &store, &others, &app.limits, at.now)?;
        }
        Ok(response)
    }

    fn stored_at(&self, version: i64) -> Response {
        written(version, self.report(&format!(r#""modified":{}"#, Timestamp(version))))
    }

    /// The reply's body, which starts with the member `first`.
    fn report(&self, first: &str) -> String {
        let success: Vec<&str> = self.posted.changes.iter().map(|change| change.id.as_str()).collect();
        format!(r#"{{{first},"success":{},"failed":{}}}"#, json!(success), json!(self.posted.failed))
    }
}

impl App {
    fn batches_for_quota(&self, conn: &mut Connection, uid: Uid, now: i64) -> Result<Vec<Batch>, Error> {
        Ok(if self.limits.enforce_quota { batches::open_ones(conn, uid, now)? } else { Vec::new() })
    }
}
