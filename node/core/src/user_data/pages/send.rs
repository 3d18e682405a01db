//! The old shard's side of a copy.

use eyrie_shared::Uid;
use eyrie_shared::copy::Sent;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::{Extent, Key};
use eyrie_shared::gate::Step;
use indexmap::IndexMap;

use super::{Checksum, Page, Part, Position, Stage, TablePosition, has_ended};
use crate::error::Error;
use crate::gate;
use crate::user_data::changes::{self, Note};
use crate::user_data::copies::{self, CopyState, Role};
use crate::user_data::table::Table;
use crate::user_data::transfer::refuse_foreign_rows;
use crate::user_data::{Attempt, Catalog, cannot_move};

const CHANGES_IN_THE_FIRST_PAGE: usize = 32;

/// Begins to note the user's changes, unless that has begun for this move. Gives the first position.
pub(crate) fn start(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    move_number: i64,
) -> Result<Attempt<Position>, Error> {
    if gate::lock(conn, uid)?.unwrap_or_default().last_step() > (move_number, Step::Fence) {
        return Err(has_ended(uid));
    }
    refuse_foreign_rows(conn, catalog, &[uid])?;
    let copy = match copies::find(conn, uid)? {
        Some(copy) if copy.role != Role::Dropping && copy.move_number > move_number => {
            return Err(has_ended(uid));
        }
        Some(copy) if copy.is_partial() => {
            copies::set_role(conn, uid, Role::Dropping)?;
            return Ok(Attempt::Blocked(vec![uid]));
        }
        Some(copy) if (copy.role, copy.move_number) == (Role::Sending, move_number) => copy,
        earlier => {
            // The notes of an earlier copy may still be there, so the numbers go on from theirs.
            let last_change = earlier.map_or(0, |copy| copy.last_change);
            let copy_id = eyrie_shared::random_id();
            let copy = CopyState { move_number, copy_id, last_change, ..CopyState::new(uid, Role::Sending) };
            copy.clone().save(conn)?;
            copy
        }
    };
    let CopyState { copy_id, last_change, .. } = copy;
    Ok(Attempt::Done(Position {
        copy_id,
        last_change,
        changes_in_a_page: CHANGES_IN_THE_FIRST_PAGE,
        ..Position::default()
    }))
}

/// About how many bytes a copy of the user takes. It looks at all of their rows.
pub(crate) fn measure(conn: &mut Connection, catalog: &Catalog, uid: Uid) -> Result<u64, Error> {
    catalog.moving().map(|table| Ok(table.measure(conn, &[uid], None)?.bytes)).sum()
}

/// The page that starts at `from`. Run it in a snapshot.
pub(crate) fn read(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    move_number: i64,
    from: &Position,
) -> Result<Sent<Page>, Error> {
    // A shard that was restored, or has failed over, may have fewer notes than were copied already.
    let is_this_copy = |copy: &CopyState| {
        copy.last_change >= from.last_change
            && (copy.role, copy.move_number, copy.copy_id) == (Role::Sending, move_number, from.copy_id)
    };
    let last_change =
        copies::find(conn, uid)?.filter(is_this_copy).ok_or_else(|| has_ended(uid))?.last_change;
    let is_fenced = gate::find_many(conn, &[uid])?
        .pop()
        .flatten()
        .is_some_and(|gate| gate.last_step() == (move_number, Step::Fence));
    let mut reader = Reader::new(conn, catalog, uid, is_fenced, from);
    let mut checksums = None;
    while reader.has_room() {
        match reader.position.stage {
            Stage::Ahead => {
                if !reader.add_rows(Table::is_copied_ahead)? {
                    // The checksums must wait for a call that expects to take long.
                    reader.position.stage = Stage::Changes;
                    break;
                }
            }
            Stage::Changes if reader.position.last_change < last_change => reader.add_changes()?,
            Stage::Changes
                if is_fenced
                    && from.is_compared
                    && !from.is_last_comparison
                    && catalog.moving().any(is_compared_twice) =>
            {
                (reader.position.is_compared, reader.position.is_last_comparison) = (false, true);
                break;
            }
            Stage::Changes if is_fenced && from.is_compared => reader.position.stage = Stage::Rest,
            Stage::Rest => reader.add_rest()?,
            Stage::Changes | Stage::Whole => break,
        }
    }
    let Reader { conn, position: mut to, parts, extent, .. } = reader;
    to.bytes += extent.bytes;
    let backlog = (from.stage != Stage::Ahead).then_some(last_change - to.last_change);
    if backlog == Some(0) && from.compares_next() {
        let copied =
            catalog.moving().filter(|table| to.finished_tables.iter().any(|name| name == table.name()));
        let copied = copied.filter(|table| !from.is_last_comparison || is_compared_twice(table));
        checksums = Some(copied.map(|table| Checksum::of(conn, table, uid)).collect::<Result<_, _>>()?);
    }
    Ok(Sent {
        bytes: extent.bytes,
        backlog,
        compares: checksums.is_some(),
        awaits_fence: backlog == Some(0) && from.is_compared && !is_fenced,
        is_fenced,
        page: Page { from: from.clone(), to, parts, checksums },
    })
}

/// Like [`read`], from a backup. Also gives the page's bytes.
pub(crate) fn read_at_rest(
    conn: &mut Connection,
    catalog: &Catalog,
    uid: Uid,
    from: &Position,
) -> Result<(Page, u64), Error> {
    let mut reader = Reader::new(conn, catalog, uid, true, from);
    while reader.has_room() && reader.position.stage == Stage::Rest {
        reader.add_rest()?;
    }
    let Reader { position: mut to, parts, extent, .. } = reader;
    to.bytes += extent.bytes;
    Ok((Page { from: from.clone(), to, parts, checksums: None }, extent.bytes))
}

fn is_compared_twice(table: &Table) -> bool {
    table.is_copied_ahead() && !table.name().starts_with("eyrie_")
}

/// Fills one page.
struct Reader<'a> {
    conn: &'a mut Connection,
    catalog: &'a Catalog,
    uid: Uid,
    is_fenced: bool,
    position: Position,
    parts: Vec<Part>,
    extent: Extent,
}

impl<'a> Reader<'a> {
    fn new(
        conn: &'a mut Connection,
        catalog: &'a Catalog,
        uid: Uid,
        is_fenced: bool,
        from: &Position,
    ) -> Self {
        Self {
            conn,
            catalog,
            uid,
            is_fenced,
            position: from.clone(),
            parts: Vec::new(),
            extent: Extent::default(),
        }
    }

    /// What is added next may be a full page by itself.
    fn has_room(&self) -> bool {
        (self.extent + self.extent).is_within(self.limit())
    }

    /// Other writes wait a little for each page. Behind the fence the user waits for all pages, so those are longer.
    fn limit(&self) -> Extent {
        if self.is_fenced { Extent::PAGE } else { Extent::BACKGROUND }
    }

    fn add_rest(&mut self) -> Result<(), Error> {
        if !self.add_rows(|_| true)? {
            refuse_foreign_rows(self.conn, self.catalog, &[self.uid])?;
            self.position.stage = Stage::Whole;
        }
        Ok(())
    }

    /// Goes on through the tables that are `wanted`. Tells whether any was left.
    fn add_rows(&mut self, wanted: fn(&Table) -> bool) -> Result<bool, Error> {
        let (uid, finished) = (self.uid, &self.position.finished_tables);
        let next = self
            .catalog
            .moving()
            .find(|table| wanted(table) && finished.iter().all(|name| name != table.name()));
        let next =
            next.map(|table| TablePosition { name: table.name().to_owned(), ..TablePosition::default() });
        let Some(current) = self.position.current_table.take().or(next) else { return Ok(false) };
        let table = self.table(&current.name)?;
        let cursor = current.cursor.limited_to(self.limit().rows);
        let Some(page) = table.page(self.conn, uid, &cursor)? else {
            // No row is added behind the fence, so a higher count means that the pages have skipped one.
            // The tables that are copied ahead have checksums instead.
            if self.position.stage == Stage::Rest
                && current.rows > 0
                && table.count(self.conn, uid)? > current.rows
            {
                return Err(cannot_move(format!(
                    "the rows of uid {uid} in the table `{}` cannot be read in the order of their keys; \
                     does a key hold a null, or a value of another type than its column?",
                    current.name
                )));
            }
            self.position.finished_tables.push(current.name);
            return Ok(true);
        };
        self.parts.push(Part {
            table: current.name.clone(),
            changed: Vec::new(),
            rows: table.send_page(self.conn, &page)?,
        });
        self.extent += page.extent;
        self.position.current_table =
            Some(TablePosition { cursor: page.next, rows: current.rows + page.extent.rows, ..current });
        Ok(true)
    }

    /// Adds the rows that the next notes name, as they are now.
    fn add_changes(&mut self) -> Result<(), Error> {
        let limit = self.position.changes_in_a_page.clamp(1, self.limit().rows as usize);
        let mut notes = changes::following(self.conn, self.uid, self.position.last_change, limit)?;
        self.position.changes_in_a_page = limit * 2;
        let bytes = loop {
            let mut bytes = 0;
            for (name, keys) in keys_by_table(&notes) {
                bytes += self.table(name)?.measure_keys(self.conn, self.uid, &keys)?.bytes;
            }
            if notes.len() <= 1 || bytes <= Extent::PAGE.bytes {
                break bytes;
            }
            self.position.changes_in_a_page = notes.len();
            notes.truncate(notes.len() / 2);
        };
        for (name, changed) in keys_by_table(&notes) {
            // A table that was not copied ahead goes whole, behind the fence.
            if self.position.finished_tables.iter().any(|finished| finished == name) {
                let rows = self.table(name)?.send_keys(self.conn, self.uid, &changed)?;
                self.parts.push(Part { table: name.to_owned(), changed, rows });
            }
        }
        self.extent += Extent { rows: notes.len() as u64, bytes };
        self.position.last_change = notes.last().ok_or_else(|| has_ended(self.uid))?.number;
        Ok(())
    }

    fn table(&self, name: &str) -> Result<&'a Table, Error> {
        self.catalog.find(name).ok_or_else(|| crate::user_data::undeclared(self.uid, name))
    }
}

fn keys_by_table(notes: &[Note]) -> IndexMap<&str, Vec<Key>> {
    let mut keys = IndexMap::<&str, Vec<Key>>::new();
    for note in notes {
        keys.entry(&note.table).or_default().push(note.key.clone());
    }
    keys
}
