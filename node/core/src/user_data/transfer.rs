//! Handing out and taking in all of some users' rows at once.

use std::collections::{BTreeMap, HashMap};

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::Row;
use serde_json::value::{RawValue, to_raw_value};

use super::catalog::{REMOVALS, in_use};
use super::{Catalog, cannot_move, undeclared};
use crate::error::Error;
use crate::gate::removals;

/// A user's rows by table. Empty tables are left out, so that a node that lacks one can take the rest.
type Dump<'a> = BTreeMap<&'a str, Vec<Row>>;

/// Fails if a move would leave rows of these users behind.
pub(super) fn refuse_foreign_rows(
    conn: &mut Connection,
    catalog: &Catalog,
    uids: &[Uid],
) -> Result<(), Error> {
    for entry in catalog.foreign(conn)? {
        for &uid in uids {
            if entry.table.measure(conn, &[uid], Some(1))?.rows > 0 {
                return Err(cannot_move(format!(
                    "uid {uid} has rows in the table `{}` of the extension `{}`, which this binary lacks or has in an older version; \
                     run the node with it, or drop the table to give its data up",
                    entry.table.name(),
                    entry.extension
                )));
            }
        }
    }
    Ok(())
}

pub(super) fn dump(
    conn: &mut Connection,
    catalog: &Catalog,
    uids: &[Uid],
) -> Result<HashMap<Uid, Box<RawValue>>, Error> {
    refuse_foreign_rows(conn, catalog, uids)?;
    let mut dumps: HashMap<Uid, Dump> = uids.iter().map(|uid| (*uid, Dump::new())).collect();
    for table in in_use(conn, catalog.moving(), uids)? {
        for (uid, row) in table.send(conn, uids)? {
            dumps.entry(uid).or_default().entry(table.name()).or_default().push(row);
        }
    }
    dumps.into_iter().map(|(uid, dump)| Ok((uid, to_raw_value(&dump).map_err(Error::internal)?))).collect()
}

/// The users must have no rows here.
pub(super) fn load(
    conn: &mut Connection,
    catalog: &Catalog,
    users: &[(Uid, &RawValue)],
) -> Result<(), Error> {
    let (mut tables, mut with_removals) = (BTreeMap::<&str, Vec<(Uid, Row)>>::new(), Vec::new());
    for &(uid, data) in users {
        for (table, rows) in serde_json::from_str::<Dump>(data.get()).map_err(Error::internal)? {
            catalog.find(table).ok_or_else(|| undeclared(uid, table))?;
            with_removals.extend((table == REMOVALS).then_some(uid));
            tables.entry(table).or_default().extend(rows.into_iter().map(|row| (uid, row)));
        }
    }
    for table in catalog.moving() {
        table.receive(conn, tables.remove(table.name()).unwrap_or_default())?;
    }
    Ok(with_removals.into_iter().try_for_each(|uid| removals::update_gate(conn, uid))?)
}
