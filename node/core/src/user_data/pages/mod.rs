//! Copying a large user a page at a time.
//!
//! The tables that are copied ahead go first, while the user keeps working. The rows that changed
//! meanwhile follow, and then both sides compare those tables. Behind the fence come the last changes
//! and the other tables. An outside extension's tables are compared there once more, since a change that it
//! failed to note may have come after the first comparison.

mod checksum;
pub(crate) mod receive;
pub(crate) mod send;

use eyrie_shared::Uid;
use eyrie_shared::db::table::{Cursor, Key, Row};
use serde::{Deserialize, Serialize};

use super::cannot_move;
use crate::error::Error;
use checksum::Checksum;

/// How far a copy has come.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    copy_id: i64,
    stage: Stage,
    /// Tables go by name, since the replicas of a node may not all have the same.
    finished_tables: Vec<String>,
    current_table: Option<TablePosition>,
    /// The number of the last change that has been copied.
    last_change: i64,
    /// How many changes to try for in the next page. It follows the size of their rows.
    changes_in_a_page: usize,
    is_compared: bool,
    /// Whether the comparison is the second, behind the fence.
    is_last_comparison: bool,
    bytes: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    from_backup: Option<FromBackup>,
}

/// What the new shard must know of rows that come from a backup.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FromBackup {
    /// What the user wrote since is lost, and not given up.
    pub is_lost: bool,
    /// The kind and the detail of a large write that the backup caught halfway.
    pub unfinished_write: Option<(String, String)>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Stage {
    #[default]
    Ahead,
    Changes,
    Rest,
    Whole,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct TablePosition {
    name: String,
    cursor: Cursor,
    rows: u64,
}

/// What takes the new shard from one position to the next.
#[derive(Serialize, Deserialize)]
pub(crate) struct Page {
    from: Position,
    to: Position,
    parts: Vec<Part>,
    /// Of the tables that are copied ahead, as they must be after this page.
    checksums: Option<Vec<Checksum>>,
}

#[derive(Serialize, Deserialize)]
struct Part {
    table: String,
    /// Rows to delete, before `rows` are inserted.
    changed: Vec<Key>,
    rows: Vec<Row>,
}

impl Position {
    /// Rows in a backup do not change, so each table goes whole, as behind a fence.
    pub fn first_of(from_backup: FromBackup) -> Self {
        Self {
            copy_id: eyrie_shared::random_id(),
            stage: Stage::Rest,
            from_backup: Some(from_backup),
            ..Self::default()
        }
    }

    /// Whether the next page may hold checksums, and so may take long to read.
    pub fn compares_next(&self) -> bool {
        self.stage == Stage::Changes && !self.is_compared
    }
}

impl Page {
    /// Whether it goes over while the user keeps working.
    pub fn is_ahead(&self) -> bool {
        matches!(self.to.stage, Stage::Ahead | Stage::Changes)
    }

    pub fn compares(&self) -> bool {
        self.checksums.is_some()
    }
}

fn has_ended(uid: Uid) -> Error {
    cannot_move(format!(
        "this copy of uid {uid} has ended: a later step or move has overtaken it, or the user has erased their data"
    ))
}
