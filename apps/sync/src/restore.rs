//! Making devices notice that the server went back.
//!
//! A device remembers the ids in `meta/global`. When they change, it merges what it has with the server,
//! and uploads what the server lacks. Deleting the record instead would make the first device wipe the
//! store, with whatever that device had never downloaded.

use eyrie_node_core::{Connection, Error, Notice, Setup, Uid};
use eyrie_records_engine::{Change, Cursor, Listing};
use serde_json::Value;

use super::{begin_at, mozilla};

pub(super) const COLLECTION: &str = "meta";
const RECORD: &str = "global";

pub(super) fn start(setup: &mut Setup) {
    let node = setup.context();
    setup.after_restore(move |conn, uid| renew_unless_being_copied(conn, uid, node.now()));
    let node = setup.context();
    setup.on_notice(move |conn, notice, uids| {
        // A user who comes back to rows that they left behind has lost what they wrote elsewhere.
        let mut returning = uids.iter().filter(|_| notice == Notice::ResidenceChanged);
        returning.try_for_each(|uid| renew_unless_being_copied(conn, *uid, node.now()))
    });
}

/// An unfinished copy from Mozilla's tables renews them at its end.
fn renew_unless_being_copied(conn: &mut Connection, uid: Uid, now: i64) -> Result<(), Error> {
    if mozilla::is_being_copied(conn, uid)? { Ok(()) } else { renew_sync_ids(conn, uid, now) }
}

pub(super) fn renew_sync_ids(conn: &mut Connection, uid: Uid, now: i64) -> Result<(), Error> {
    let (mut store, at) = begin_at(conn, uid, now)?;
    let listing = Listing { ids: Some(vec![RECORD.to_owned()]), with_payloads: true, ..Listing::default() };
    let payload =
        Cursor::new(&store, COLLECTION, &listing, at.now).next(conn)?.and_then(|record| record.payload);
    let Some(Ok(Value::Object(mut global))) = payload.map(|payload| serde_json::from_slice(&payload)) else {
        return Ok(());
    };
    let engines = global.get_mut("engines").and_then(Value::as_object_mut);
    for engine in
        engines.into_iter().flat_map(|engines| engines.values_mut()).filter_map(Value::as_object_mut)
    {
        engine.insert("syncID".to_owned(), fresh_id());
    }
    global.insert("syncID".to_owned(), fresh_id());
    let change = Change {
        id: RECORD.to_owned(),
        payload: Some(Value::Object(global).to_string().into_bytes()),
        ..Change::default()
    };
    Ok(store.put(conn, COLLECTION, &[change], at)?)
}

/// Twelve URL-safe characters, as Firefox makes them.
fn fresh_id() -> Value {
    eyrie_shared::random_hex::<6>().into()
}
