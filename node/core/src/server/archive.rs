//! A shard from a backup, as the source of moves.

use std::path::Path;

use diesel::prelude::*;
use eyrie_migrations::StoreKind;
use eyrie_migrations::shard::{removals, unfinished_writes};
use eyrie_shared::Uid;
use eyrie_shared::copy::{Sent, Started};
use eyrie_shared::db::{Connection, DatabaseUrl, DbError};
use serde_json::value::{RawValue, to_raw_value};

use super::{StartError, declaration};
use crate::error::Error;
use crate::extension::{self, Extension};
use crate::user_data::Catalog;
use crate::user_data::pages::{FromBackup, Position, send};

#[doc(hidden)]
pub struct Archive {
    conn: Connection,
    catalog: Catalog,
}

#[doc(hidden)]
impl Archive {
    /// `file` is a copy that nothing else uses. It is brought to this build's schema.
    pub fn open(file: &Path, extensions: &[&dyn Extension]) -> Result<Self, StartError> {
        let mut conn = Connection::open_as_it_is(&DatabaseUrl::Sqlite(file.to_owned()))?;
        let histories: Vec<_> = extensions.iter().map(|extension| extension::history(*extension)).collect();
        StoreKind::Shard.apply(&histories, &mut conn)?;
        let declarations: Vec<_> = extensions.iter().map(|extension| declaration(*extension)).collect();
        Ok(Self { catalog: Catalog::open(&mut conn, &declarations)?, conn })
    }

    /// Takes the user's removed devices from a later snapshot, so that a restore signs none of them in again.
    pub fn keep_removals(&mut self, uid: Uid, later: &Path) -> Result<(), DbError> {
        let own = removals::table.filter(removals::uid.eq(uid));
        let mut later = Connection::open_as_it_is(&DatabaseUrl::Sqlite(later.to_owned()))?;
        for (device, time) in
            own.select((removals::device, removals::removed_at)).load::<(String, i64)>(&mut later)?
        {
            diesel::delete(removals::table.find((uid, &device))).execute(&mut self.conn)?;
            let row = (removals::uid.eq(uid), removals::device.eq(device), removals::removed_at.eq(time));
            diesel::insert_into(removals::table).values(row).execute(&mut self.conn)?;
        }
        Ok(())
    }

    /// `is_lost` says that what the user wrote since the backup is lost, and not given up.
    pub fn start(&mut self, uid: Uid, is_lost: bool) -> Result<Started, Error> {
        let write =
            unfinished_writes::table.find(uid).select((unfinished_writes::kind, unfinished_writes::detail));
        let from_backup =
            FromBackup { is_lost, unfinished_write: write.get_result(&mut self.conn).optional()? };
        let position = to_raw_value(&Position::first_of(from_backup)).map_err(Error::internal)?;
        Ok(Started { position, bytes: send::measure(&mut self.conn, &self.catalog, uid)? })
    }

    pub fn read(&mut self, uid: Uid, position: &RawValue) -> Result<Sent, Error> {
        let from = serde_json::from_str(position.get()).map_err(Error::internal)?;
        let (page, bytes) = send::read_at_rest(&mut self.conn, &self.catalog, uid, &from)?;
        let page = to_raw_value(&page).map_err(Error::internal)?;
        Ok(Sent { page, bytes, backlog: None, compares: false, awaits_fence: false, is_fenced: true })
    }
}
