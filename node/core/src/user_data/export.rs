//! Putting together the JSON object that a user's export is.

use std::io::Write;
use std::sync::Arc;

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::db::table::Cursor;
use indexmap::IndexMap;
use serde::Serialize;

use super::Catalog;
use super::table::Table;
use crate::commons::{Members, members_of};
use crate::error::Error;

/// An extension's own way to show a user's data.
#[derive(Clone)]
pub(crate) struct Exporter {
    extension: &'static str,
    form: Form,
}

#[derive(Clone)]
enum Form {
    Members(Arc<MembersFn>),
    /// One member of this name, which is written a piece at a time.
    Stream(&'static str, Arc<StreamFn>),
}

type StreamFn = dyn Fn(&mut Connection, Uid, &mut dyn Write) -> Result<(), Error> + Send + Sync;

type MembersFn = dyn Fn(&mut Connection, Uid) -> Result<Members, Error> + Send + Sync;

impl Exporter {
    pub fn new<T: Serialize>(
        extension: &'static str,
        export: impl Fn(&mut Connection, Uid) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Self {
        let members = move |conn: &mut Connection, uid| members_of(extension, &export(conn, uid)?);
        Self { extension, form: Form::Members(Arc::new(members)) }
    }

    pub fn streaming(
        extension: &'static str,
        member: &'static str,
        write: impl Fn(&mut Connection, Uid, &mut dyn Write) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Self {
        Self { extension, form: Form::Stream(member, Arc::new(write)) }
    }
}

/// Writes an export as it is put together, so that a large table is never in memory as a whole.
pub(crate) struct Export<Out> {
    out: Out,
    names: Vec<String>,
}

/// What those of `exporters` give that do not stream.
fn members(conn: &mut Connection, exporters: &[Exporter], uid: Uid) -> Result<Vec<Members>, Error> {
    let members = |exporter: &Exporter| match &exporter.form {
        Form::Members(members) => Some(members(conn, uid)),
        Form::Stream(..) => None,
    };
    exporters.iter().filter_map(members).collect()
}

impl<Out: Write> Export<Out> {
    /// Begins with the user's data on the shard. An extension without an exporter, or one that this binary
    /// lacks, gets a member of its name, with the rows of each of its tables.
    pub fn from_shard(
        out: Out,
        conn: &mut Connection,
        catalog: &Catalog,
        exporters: &[Exporter],
        uid: Uid,
    ) -> Result<Self, Error> {
        let mut export = Self { out, names: Vec::new() };
        export.begin_member("uid".to_owned())?;
        export.json(&uid)?;
        export.add(members(conn, exporters, uid)?)?;
        for exporter in exporters {
            if let Form::Stream(name, write) = &exporter.form {
                export.begin_member((*name).to_owned())?;
                write(conn, uid, &mut export.out)?;
            }
        }
        let (foreign, mut plain) = (catalog.foreign(conn)?, IndexMap::<&str, Vec<&Table>>::new());
        for entry in catalog.own.iter().chain(&foreign) {
            if exporters.iter().all(|exporter| exporter.extension != entry.extension) {
                plain.entry(&entry.extension).or_default().push(&entry.table);
            }
        }
        for (extension, tables) in plain {
            export.begin_member(extension.to_owned())?;
            for (index, table) in tables.into_iter().enumerate() {
                export.text(if index == 0 { "{" } else { "," })?;
                export.add_table(conn, table, uid)?;
            }
            export.text("}")?;
        }
        Ok(export)
    }

    pub fn finish(mut self, more: Vec<Members>) -> Result<Out, Error> {
        self.add(more)?;
        self.text("}").map(|()| self.out)
    }

    fn add(&mut self, members: Vec<Members>) -> Result<(), Error> {
        members
            .into_iter()
            .flatten()
            .try_for_each(|(name, value)| self.begin_member(name).and_then(|()| self.text(value.get())))
    }

    fn add_table(&mut self, conn: &mut Connection, table: &Table, uid: Uid) -> Result<(), Error> {
        self.json(&table.name())?;
        self.text(":[")?;
        let (mut cursor, mut separator) = (Cursor::default(), "");
        while let Some(page) = table.page(conn, uid, &cursor)? {
            for row in table.rows_of(conn, &page)? {
                self.text(std::mem::replace(&mut separator, ","))?;
                self.json(&row)?;
            }
            cursor = page.next;
        }
        self.text("]")
    }

    /// A name that is taken gets a `_` at its end, so that nothing is left out.
    fn begin_member(&mut self, mut name: String) -> Result<(), Error> {
        while self.names.contains(&name) {
            name.push('_');
        }
        self.text(if self.names.is_empty() { "{" } else { "," })?;
        self.json(&name)?;
        self.names.push(name);
        self.text(":")
    }

    fn json(&mut self, value: &impl Serialize) -> Result<(), Error> {
        serde_json::to_writer(&mut self.out, value).map_err(Error::internal)
    }

    fn text(&mut self, text: &str) -> Result<(), Error> {
        self.out.write_all(text.as_bytes()).map_err(Error::internal)
    }
}
