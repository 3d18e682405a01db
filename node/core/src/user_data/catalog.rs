//! Which tables hold users' rows.
//!
//! Each process records its extensions' tables in the shard. A binary that lacks an extension, or
//! has an older version of it, can then tell that a move would leave rows behind.

use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_migrations::shard::user_tables;
use eyrie_shared::Uid;
use eyrie_shared::db::table::Extent;
use eyrie_shared::db::{Connection, DbError, Sql};

use super::table::{Table, UserTable};

/// What one transaction may copy or delete of users' rows.
pub(crate) const SMALL: Extent = Extent { rows: 2048, bytes: 1 << 20 };

const TABLES_IN_A_STATEMENT: usize = 32;

/// The tables of one extension.
#[derive(Clone)]
pub(crate) struct Declaration {
    pub extension: &'static str,
    /// How many migrations the extension has for the shard.
    pub version: usize,
    pub tables: Vec<UserTable>,
    /// The tables that its migrations may have made, but for those that it marks as not its users'.
    pub created: Vec<String>,
}

/// A table, and whose it is.
#[derive(Clone)]
pub(super) struct Entry {
    pub extension: String,
    version: i64,
    pub table: Table,
}

pub struct Catalog {
    /// In the order of their declaration, in which rows are inserted.
    pub(super) own: Vec<Entry>,
    /// The gate's own table. It moves with a user, and stays when they erase their data.
    pub(super) removals: Table,
}

#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    #[error(transparent)]
    Database(#[from] DbError),
    #[error("the extension `{extension}` cannot keep users' rows in the table `{table}`: {why}")]
    Unusable { extension: String, table: String, why: String },
    #[error(
        "the extension `{extension}` has the table `{table}` with a `uid`, whose rows would not be moved or erased with their users; list it in `tables`, or if that is meant, in `unowned_tables`"
    )]
    Unlisted { extension: &'static str, table: String },
}

eyrie_shared::store_error!(CatalogError);

/// The name of [`Catalog::removals`].
pub const REMOVALS: &str = "removals";

impl Catalog {
    /// Checks the declared tables against the shard, and records them there.
    pub(crate) fn open(conn: &mut Connection, declarations: &[Declaration]) -> Result<Self, CatalogError> {
        let mut own = Vec::new();
        for Declaration { extension, version, tables, .. } in declarations {
            for table in tables {
                let table = inspect(conn, extension, table.clone())?;
                own.push(Entry { extension: (*extension).to_owned(), version: *version as i64, table });
            }
        }
        for Declaration { extension, created, .. } in declarations {
            for table in created.iter().filter(|name| own.iter().all(|entry| entry.table.name() != *name)) {
                if conn.columns_of(table)?.iter().any(|column| column.name == "uid") {
                    return Err(CatalogError::Unlisted { extension, table: table.clone() });
                }
            }
        }
        let recorded: Vec<(String, String, i64)> = user_tables::table.load(conn)?;
        for Entry { extension, version, table } in &own {
            let columns = (user_tables::extension.eq(extension), user_tables::version.eq(version));
            match recorded.iter().find(|(name, ..)| name == table.name()) {
                Some((.., known)) if known >= version => 0,
                Some(_) => {
                    diesel::update(user_tables::table.find(table.name())).set(columns).execute(conn)?
                }
                None => diesel::insert_into(user_tables::table)
                    .values((user_tables::name.eq(table.name()), columns))
                    .execute(conn)?,
            };
        }
        Ok(Self { own, removals: inspect(conn, "eyrie", UserTable::new(REMOVALS))? })
    }

    /// The tables that this binary does not know, or knows in an older form. They are looked up each
    /// time, since another replica may have started with more extensions after this one did.
    pub(super) fn foreign(&self, conn: &mut Connection) -> Result<Vec<Entry>, DbError> {
        let recorded: Vec<(String, String, i64)> =
            eyrie_shared::on_backend!(conn, user_tables::table.load(conn))?;
        let mut foreign = Vec::new();
        for (name, extension, version) in recorded {
            if self.own.iter().any(|entry| entry.table.name() == name && entry.version >= version) {
                continue;
            }
            // An operator gives an extension up for good by dropping its tables.
            if let Some(table) = Table::inspect(conn, UserTable::new(&name))? {
                foreign.push(Entry { extension, version, table: table.map_err(DbError::Unexpected)? });
            }
        }
        Ok(foreign)
    }

    /// The tables that a move carries.
    pub(super) fn moving(&self) -> impl Iterator<Item = &Table> {
        self.own.iter().map(|entry| &entry.table).chain([&self.removals])
    }

    pub(super) fn find(&self, name: &str) -> Option<&Table> {
        self.moving().find(|table| table.name() == name)
    }

    pub(super) fn has_rows(&self, conn: &mut Connection, uid: Uid) -> Result<bool, DbError> {
        let foreign = self.foreign(conn)?;
        for table in self.moving().chain(foreign.iter().map(|entry| &entry.table)) {
            if table.measure(conn, &[uid], Some(1))?.rows > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether all rows of these users together are within [`SMALL`]. It looks at few more than that.
    pub fn is_small(&self, conn: &mut Connection, uids: &[Uid]) -> Result<bool, DbError> {
        if uids.is_empty() {
            return Ok(true);
        }
        let (foreign, mut total) = (self.foreign(conn)?, Extent::default());
        for table in in_use(conn, self.moving().chain(foreign.iter().map(|entry| &entry.table)), uids)? {
            // MySQL reads a row to tell its size, so the look starts short in case the rows are huge.
            let mut limit = 16 * uids.len() as u64;
            total += loop {
                let found = table.measure(conn, uids, Some(limit))?;
                if !(total + found).is_within(SMALL) {
                    return Ok(false);
                }
                if found.rows < limit {
                    break found;
                }
                limit *= 4;
            };
        }
        Ok(true)
    }
}

/// Leaves out tables that have no row from the lowest of `uids` to the highest. Most users have rows in
/// few of the tables, and this takes one statement in place of one for each.
pub(super) fn in_use<'a>(
    conn: &mut Connection,
    tables: impl Iterator<Item = &'a Table>,
    uids: &[Uid],
) -> QueryResult<Vec<&'a Table>> {
    let (tables, mut in_use): (Vec<&Table>, _) = (tables.collect(), Vec::new());
    let Some((&lowest, &highest)) = uids.iter().min().zip(uids.iter().max()) else { return Ok(in_use) };
    let dialect = conn.dialect();
    for some in tables.chunks(TABLES_IN_A_STATEMENT) {
        let add_bit = |sum: Sql<'static>, (bit, table): (usize, &&Table)| {
            let exists =
                format!("EXISTS (SELECT 1 FROM {} WHERE uid BETWEEN ? AND ?)", dialect.quoted(table.name()));
            sum.push(&format!(" + CASE WHEN {exists} THEN {} ELSE 0 END", 1_i64 << bit))
                .bind(lowest)
                .bind(highest)
        };
        let zero = Sql::new(format!("SELECT {}", dialect.as_integer("0")));
        let query = some.iter().enumerate().fold(zero, add_bit);
        let bits: i64 = eyrie_shared::on_backend!(conn, query.rows::<BigInt>().get_result(conn))?;
        in_use
            .extend(some.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 == 1).map(|(_, table)| *table));
    }
    Ok(in_use)
}

fn inspect(conn: &mut Connection, extension: &str, declared: UserTable) -> Result<Table, CatalogError> {
    let table = declared.name.clone();
    let found = Table::inspect(conn, declared)?.unwrap_or_else(|| Err("no migration creates it".to_owned()));
    found.map_err(|why| CatalogError::Unusable { extension: extension.to_owned(), table, why })
}
