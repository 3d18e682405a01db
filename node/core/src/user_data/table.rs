//! A table of users' rows. Its extension gives its name, and the database tells its columns.

use diesel::prelude::*;
use eyrie_shared::Uid;
use eyrie_shared::db::table::{self, Cursor, Extent, Filter, Key, Page, Row};
use eyrie_shared::db::{ColumnKind, Connection, Sql};
use serde_json::Value;

use crate::error::Error;

const UID: &str = "uid";

/// A table of the shard whose rows belong to users. The node moves, exports and erases them with
/// their user.
///
/// Its primary key must start with an integer column named `uid`. Its other columns may hold
/// integers, floating-point numbers, text and bytes. The node checks both as it starts.
#[derive(Clone, Debug)]
pub struct UserTable {
    pub(super) name: String,
    resident_column: Option<&'static str>,
    is_copied_ahead: bool,
    sending: fn(&mut Row),
    receiving: fn(&mut Row),
}

impl UserTable {
    /// The table of this name.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            resident_column: None,
            is_copied_ahead: false,
            sending: |_| {},
            receiving: |_| {},
        }
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Names a boolean column that the node sets to false in the rows that a user leaves behind,
    /// and to true when they arrive or return. Insert it as true.
    ///
    /// An operator can move a user without their data. A query across users, such as a ranking,
    /// filters on this column to leave that data out.
    pub fn resident_column(self, column: &'static str) -> Self {
        Self { resident_column: Some(column), ..self }
    }

    /// Lets a move copy the table while its user keeps working. Use it for a table that can grow to
    /// megabytes for one user: they wait for the copy of any other.
    ///
    /// Every write to it must then name the rows that it changes, with [`Changes`](crate::Changes). Both
    /// nodes compare the table before the user moves, and a difference undoes the move. Rows arrive in
    /// any order, so the table can have no foreign key, and no unique index but its primary key.
    pub fn copied_ahead(self) -> Self {
        Self { is_copied_ahead: true, ..self }
    }

    /// Changes each row as it leaves for another node, and as it arrives from one. A row is a JSON
    /// object with a member for each column but `uid`.
    ///
    /// Use it when a migration renames or derives a column, so that users can still move between
    /// nodes of the old and the new version. In a table that is copied ahead, leave the key's values as they are.
    pub fn convert_on_move(self, sending: fn(&mut Row), receiving: fn(&mut Row)) -> Self {
        Self { sending, receiving, ..self }
    }
}

/// A [`UserTable`] as it is in the database. Its rows and keys leave out `uid` and the resident column.
#[derive(Clone)]
pub(super) struct Table {
    declared: UserTable,
    stored: table::Table,
}

impl Table {
    /// Gives `None` if there is no such table, and the reason if its rows could not be moved.
    pub fn inspect(conn: &mut Connection, declared: UserTable) -> QueryResult<Option<Result<Self, String>>> {
        let all = conn.columns_of(&declared.name)?;
        let describe = || {
            let first = all.iter().find(|column| column.key_position == Some(1));
            if first.is_none_or(|first| first.name != UID || first.kind() != Some(ColumnKind::Integer)) {
                return Err("its primary key must start with an integer column named `uid`".to_owned());
            }
            if let Some(name) =
                declared.resident_column.filter(|name| all.iter().all(|column| column.name != *name))
            {
                return Err(format!("it has no column `{name}`"));
            }
            if let Some(column) = all.iter().find(|column| column.kind().is_none()) {
                return Err(format!(
                    "its column `{}` has the type `{}`; use an integer, double, text or blob type",
                    column.name, column.sql_type
                ));
            }
            Ok(Self { stored: table::Table::new(conn.dialect(), &declared.name, &all), declared })
        };
        Ok((!all.is_empty()).then(describe))
    }

    pub fn name(&self) -> &str {
        &self.declared.name
    }

    pub fn is_copied_ahead(&self) -> bool {
        self.declared.is_copied_ahead
    }

    pub fn count(&self, conn: &mut Connection, uid: Uid) -> QueryResult<u64> {
        self.stored.count(conn, &self.of_users(&[uid]))
    }

    /// The users' rows, in the form that another node takes.
    pub fn send(&self, conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<(Uid, Row)>> {
        let rows = self.stored.select(conn, &self.of_users(uids))?;
        Ok(rows.into_iter().map(|row| (owner(&row), self.for_sending(row))).collect())
    }

    /// Stores rows from another node that the table does not hold, and reads them back to compare.
    /// A column that the other node does not have yet gets its default.
    pub fn receive(
        &self,
        conn: &mut Connection,
        rows: impl IntoIterator<Item = (Uid, Row)>,
    ) -> Result<(), Error> {
        let mut rows: Vec<Row> = rows.into_iter().map(|(uid, row)| self.as_received(uid, row)).collect();
        let Some(first) = rows.first() else { return Ok(()) };
        self.stored.insert(conn, &rows)?;
        let (keys, mut stored): (Vec<Key>, _) =
            (rows.iter().map(|row| self.stored.key_of(row)).collect(), Vec::new());
        // Several users' rows are all that they have, and one statement finds them.
        let mut uids: Vec<Uid> = rows.iter().map(owner).collect();
        uids.dedup();
        for filter in if uids.len() > 1 { vec![self.of_users(&uids)] } else { self.stored.with_keys(&keys) } {
            stored.extend(self.stored.select(conn, &filter)?);
        }
        stored.iter_mut().for_each(|row| row.retain(|name, _| first.contains_key(name)));
        if stored != rows {
            // Two databases may sort text differently.
            for rows in [&mut stored, &mut rows] {
                rows.sort_by_cached_key(|row| Value::from(self.stored.key_of(row)).to_string());
            }
        }
        if stored != rows {
            return Err(super::cannot_move(format!(
                "its table `{}` does not hold the user's rows as they were sent; is this node older than the other?",
                self.name()
            )));
        }
        Ok(())
    }

    /// The extent of the users' rows, or of the first `limit` of them.
    pub fn measure(&self, conn: &mut Connection, uids: &[Uid], limit: Option<u64>) -> QueryResult<Extent> {
        self.stored.measure(conn, &self.of_users(uids), limit)
    }

    pub fn delete(&self, conn: &mut Connection, uids: &[Uid]) -> QueryResult<()> {
        self.stored.delete(conn, &self.of_users(uids)).map(drop)
    }

    /// The next page of the user's rows.
    pub fn page(&self, conn: &mut Connection, uid: Uid, cursor: &Cursor) -> QueryResult<Option<Page>> {
        self.stored.page(conn, &[uid.get().into()], cursor)
    }

    /// Gives the number of rows.
    pub fn delete_page(&self, conn: &mut Connection, page: &Page) -> QueryResult<usize> {
        self.stored.with_keys(&page.keys).iter().map(|filter| self.stored.delete(conn, filter)).sum()
    }

    /// The rows of a page, as they are stored.
    pub fn rows_of(&self, conn: &mut Connection, page: &Page) -> QueryResult<Vec<Row>> {
        Ok(self.stored.rows_of(conn, page)?.into_iter().map(|row| self.without_owner(row)).collect())
    }

    /// Like [`Table::send`], for one page.
    pub fn send_page(&self, conn: &mut Connection, page: &Page) -> QueryResult<Vec<Row>> {
        Ok(self.stored.rows_of(conn, page)?.into_iter().map(|row| self.for_sending(row)).collect())
    }

    /// Like [`Table::send`], for those of the rows with these keys that exist.
    pub fn send_keys(&self, conn: &mut Connection, uid: Uid, keys: &[Key]) -> Result<Vec<Row>, Error> {
        let mut rows = Vec::new();
        for filter in self.with_keys(uid, keys)? {
            rows.extend(self.stored.select(conn, &filter)?.into_iter().map(|row| self.for_sending(row)));
        }
        Ok(rows)
    }

    pub fn measure_keys(&self, conn: &mut Connection, uid: Uid, keys: &[Key]) -> Result<Extent, Error> {
        let add = |total, filter: &Filter| Ok(total + self.stored.measure(conn, filter, None)?);
        self.with_keys(uid, keys)?.iter().try_fold(Extent::default(), add)
    }

    pub fn delete_keys(&self, conn: &mut Connection, uid: Uid, keys: &[Key]) -> Result<(), Error> {
        Ok(self
            .with_keys(uid, keys)?
            .iter()
            .try_for_each(|filter| self.stored.delete(conn, filter).map(drop))?)
    }

    pub fn set_resident(&self, conn: &mut Connection, uid: Uid, resident: bool) -> QueryResult<()> {
        let Some(column) = self.declared.resident_column else { return Ok(()) };
        let [table, column] = [self.name(), column].map(|name| conn.dialect().quoted(name));
        // In quotes, it suits a boolean column and an integer one on every database.
        let update = format!("UPDATE {table} SET {column} = '{}' WHERE uid = ?", u8::from(resident));
        Sql::new(update).bind(uid).execute(conn).map(drop)
    }

    fn of_users(&self, uids: &[Uid]) -> Filter {
        self.stored.one_of(&[], &uids.iter().map(|uid| uid.get().into()).collect::<Vec<_>>())
    }

    fn with_keys(&self, uid: Uid, keys: &[Key]) -> Result<Vec<Filter>, Error> {
        let length = self.stored.key_length() - 1;
        if let Some(key) = keys.iter().find(|key| key.len() != length) {
            return Err(super::cannot_move(format!(
                "a change to the table `{}` was noted with a key of {} column(s), and its key has {length} after `uid`",
                self.name(),
                key.len()
            )));
        }
        let whole: Vec<Key> = keys.iter().map(|key| [&[uid.get().into()], &key[..]].concat()).collect();
        Ok(self.stored.with_keys(&whole))
    }

    fn without_owner(&self, mut row: Row) -> Row {
        row.retain(|name, _| name != UID && self.declared.resident_column != Some(name));
        row
    }

    fn for_sending(&self, stored: Row) -> Row {
        let mut row = self.without_owner(stored);
        (self.declared.sending)(&mut row);
        row
    }

    fn as_received(&self, uid: Uid, mut row: Row) -> Row {
        (self.declared.receiving)(&mut row);
        row.insert(UID.to_owned(), uid.get().into());
        row.extend(self.declared.resident_column.map(|name| (name.to_owned(), 1.into())));
        row
    }
}

fn owner(row: &Row) -> Uid {
    Uid::new(row.get(UID).and_then(Value::as_i64).unwrap_or_default())
}
