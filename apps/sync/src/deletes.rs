//! Deleting a record, some of a collection, all of it, or the whole store.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::{HeaderMap, Uri};
use eyrie_node_core::{Connection, Uid, User};

use super::query::Parameters;
use super::reads::{Format, no_such_record};
use super::reply::{Answer, Precondition, found, written};
use super::time::Timestamp;
use super::{App, batches, quota};

pub(super) async fn record(
    State(app): State<Arc<App>>,
    user: User,
    Path((uid, collection, id)): Path<(Uid, String, String)>,
    uri: Uri,
    headers: HeaderMap,
) -> Answer {
    Parameters::parse(uri.query())?.listing()?;
    let (precondition, node) = (Precondition::of_write(&headers)?, app.node.clone());
    let delete = move |conn: &mut Connection| {
        let (mut store, at) = app.begin(conn, uid)?;
        // Not an error here, which would make the writes that share this commit run again.
        let Some(version) = store.record_version(conn, &collection, &id, at.now)? else { return Ok(None) };
        if let Some(stop) = precondition.stop(version) {
            return Ok(Some(stop));
        }
        store.delete(conn, &collection, std::slice::from_ref(&id), at.version)?;
        Ok(Some(written(at.version, format!(r#"{{"modified":{}}}"#, Timestamp(at.version)))))
    };
    node.write(&user, delete).await?.ok_or_else(no_such_record)
}

pub(super) async fn collection(
    State(app): State<Arc<App>>,
    user: User,
    Path((uid, collection)): Path<(Uid, String)>,
    uri: Uri,
    headers: HeaderMap,
) -> Answer {
    let ids = Parameters::parse(uri.query())?.listing()?.ids;
    Format::accepted(&headers)?;
    let (precondition, node) = (Precondition::of_write(&headers)?, app.node.clone());
    let delete = move |conn: &mut Connection| {
        let (mut store, at) = app.begin(conn, uid)?;
        if let Some(stop) = precondition.stop(store.version_of(&collection)) {
            return Ok(stop);
        }
        if let Some(ids) = &ids {
            quota::check_room_for(&store, &collection)?;
            store.delete(conn, &collection, ids, at.version)?;
        } else {
            batches::end_all(conn, uid, Some(&collection), at.now)?;
            store.drop_bucket(conn, &collection, at.version)?;
        }
        let reply = if store.version() == at.version { written } else { found };
        Ok(reply(store.version(), Timestamp(store.version()).to_string()))
    };
    node.write(&user, delete).await
}

pub(super) async fn store(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Answer {
    let (uid, precondition, node) = (user.id(), Precondition::of_write(&headers)?, app.node.clone());
    let delete = move |conn: &mut Connection| {
        let (mut store, at) = app.begin(conn, uid)?;
        if let Some(stop) = precondition.stop(store.version()) {
            return Ok(stop);
        }
        batches::end_all(conn, uid, None, at.now)?;
        store.clear(conn, at.version)?;
        Ok(written(at.version, "null"))
    };
    node.write(&user, delete).await
}
