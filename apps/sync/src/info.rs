//! The routes below `/info`.

use std::fmt::Display;
use std::io::Write;
use std::sync::Arc;

use axum::extract::State;
use axum::http::HeaderMap;
use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_records_engine::{Bucket, UserRecords};

use super::App;
use super::reply::{Answer, Precondition, RECORDS, found};
use super::time::Timestamp;

pub(super) async fn collections(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Answer {
    let precondition = Precondition::of_read(&headers)?;
    let store = match app.store_reads.submit(&user, ()).await? {
        Some(store) => store,
        None => UserRecords::select(&app.node, &user).await?,
    };
    by_collection(&store, precondition, |bucket| Some(Timestamp(bucket.version)))
}

pub(super) fn read_each(
    conn: &mut Connection,
    batch: &[(Uid, &())],
) -> Result<Vec<Option<UserRecords>>, Error> {
    let uids: Vec<Uid> = batch.iter().map(|(uid, ())| *uid).collect();
    Ok(UserRecords::load_each(conn, &uids)?.into_iter().map(Some).collect())
}

pub(super) async fn collection_counts(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Answer {
    let precondition = Precondition::of_read(&headers)?;
    by_collection(&exact(&app, &user).await?, precondition, |bucket| {
        (bucket.records > 0).then_some(bucket.records)
    })
}

pub(super) async fn collection_usage(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Answer {
    let precondition = Precondition::of_read(&headers)?;
    by_collection(&exact(&app, &user).await?, precondition, |bucket| {
        (bucket.records > 0).then(|| kibibytes(bucket.bytes))
    })
}

pub(super) async fn quota(State(app): State<Arc<App>>, user: User, headers: HeaderMap) -> Answer {
    let (precondition, store) = (Precondition::of_read(&headers)?, exact(&app, &user).await?);
    Ok(precondition
        .stop(store.version())
        .unwrap_or_else(|| found(store.version(), format!("[{},null]", kibibytes(store.bytes())))))
}

async fn exact(app: &App, user: &User) -> Result<UserRecords, Error> {
    let (uid, now) = (user.id(), app.node.now());
    let read = move |conn: &mut _| {
        let mut store = UserRecords::load(conn, uid)?;
        store.leave_out_expired(conn, now)?;
        Ok(store)
    };
    app.node.read(user, read).await
}

/// An object with a number for each collection that has one.
fn by_collection<Number: Display>(
    store: &UserRecords,
    precondition: Precondition,
    number: impl Fn(&Bucket) -> Option<Number>,
) -> Answer {
    if let Some(stop) = precondition.stop(store.version()) {
        return Ok(stop);
    }
    let (mut body, mut count) = (Vec::with_capacity(32 * store.buckets.len() + 2), 0_usize);
    body.push(b'{');
    for (bucket, number) in store.buckets.iter().filter_map(|bucket| Some((bucket, number(bucket)?))) {
        body.extend((count > 0).then_some(b','));
        serde_json::to_writer(&mut body, &bucket.name).map_err(Error::internal)?;
        write!(body, ":{number}").map_err(Error::internal)?;
        count += 1;
    }
    body.push(b'}');
    let mut response = found(store.version(), body);
    response.headers_mut().insert(RECORDS, count.into());
    Ok(response)
}

fn kibibytes(bytes: i64) -> String {
    serde_json::Value::from(bytes as f64 / 1024.0).to_string()
}
