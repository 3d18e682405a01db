//! A store as it is at one moment, as a SQLite file. This is a backup's one format, whatever the database.

use std::path::Path;

use diesel::connection::SimpleConnection;
use eyrie_shared::db::table::Filter;
use eyrie_shared::db::{Connection, DatabaseUrl, files};
use eyrie_shared::{Uid, disk};

use crate::{CopyError, History, StoreKind, tables};

/// A file that is not finished is thrown away, so it needs no journal. Its tables are filled in any order.
const SETUP: &str = "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = OFF; \
    PRAGMA synchronous = OFF; PRAGMA foreign_keys = OFF";

impl StoreKind {
    /// Writes the store into the new file `to` while it is in use, and leaves `reserve` bytes free there.
    /// With `owner`, the file is a shard that holds that user alone.
    pub fn snapshot(
        self,
        from: &DatabaseUrl,
        extensions: &[History],
        owner: Option<Uid>,
        to: &Path,
        reserve: u64,
    ) -> Result<(), CopyError> {
        let mut source = Connection::open_as_it_is(from)?;
        if self.stored_version(&mut source)? == 0 {
            return Err(CopyError::NoStore(self));
        }
        if let (Some(file), None) = (from.file(), owner) {
            return Ok(files::copy(file, to, reserve)?);
        }
        disk::write_steadily(to, || {
            let mut target = Connection::Sqlite(files::open_without_setup(to)?);
            target.batch_execute(SETUP)?;
            let (names, counted) =
                (self.recreate(&mut source, extensions, &mut target)?, tables::with_counters(&mut target)?);
            tables::copy_counters(&mut source, &mut target, &counted)?;
            source.begin_snapshot()?;
            target.batch_execute("BEGIN")?;
            for name in &names {
                let is_users = |column: &eyrie_shared::db::Column| {
                    column.name == "uid" && column.key_position == Some(1)
                };
                let owner = owner.filter(|_| name != "shard");
                if owner.is_none() || target.columns_of(name)?.iter().any(is_users) {
                    tables::open(&mut target, name)?.delete(&mut target, &Filter::default())?;
                    tables::copy_rows(&mut source, &mut target, name, owner, || {
                        disk::ensure_room(to, 0, reserve)
                    })?;
                }
            }
            Ok(target.batch_execute("COMMIT")?)
        })
    }
}
