//! Reading one page of a bucket's records, or of its changes.

use std::io::Write;

use diesel::QueryResult;
use eyrie_app_common::parameters::encode_cursor;
use eyrie_node_core::{Connection, Error};
use eyrie_records_engine::{Cursor, Listing, Order, Position, UserRecords};
use utoipa::ToSchema;

use super::reply::Record;
use super::{History, deletions};

/// A page ends with the record that takes it past this.
const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// The records that exist. After the first page, it holds the version at which that was read.
    All(Option<i64>),
    /// What changed after this version.
    Since(i64),
}

#[derive(Clone)]
pub(super) struct PageRequest {
    pub bucket: String,
    pub scope: Scope,
    pub after: Option<Position>,
    pub limit: u64,
}

/// A page of a bucket's records.
#[derive(ToSchema)]
pub(super) struct RecordPage {
    /// The oldest first.
    pub records: Vec<Record>,
    /// On the last page, the `since` to use afterwards.
    pub version: i64,
    /// The `cursor` of the following page, or null on the last.
    #[schema(required)]
    next: Option<String>,
}

/// What a cursor says: the kind of listing, its version, and the position after which it goes on.
pub(super) fn parse_cursor(bytes: &[u8]) -> Option<(Scope, Position)> {
    let mut parts = str::from_utf8(bytes).ok()?.splitn(4, ':');
    let kind = parts.next()?;
    let mut version = || parts.next()?.parse().ok().filter(|version| (0..1 << 53).contains(version));
    let (start, key) = (version()?, version()?);
    let scope = match kind {
        "a" => Scope::All(Some(start)),
        "s" => Scope::Since(start),
        _ => return None,
    };
    Some((scope, Position { key, id: parts.next()?.to_owned() }))
}

impl PageRequest {
    /// Run it in a snapshot.
    pub fn read(
        &self,
        conn: &mut Connection,
        store: &UserRecords,
        history: &History,
        now: i64,
    ) -> Result<RecordPage, Error> {
        let Self { bucket, scope, after, limit } = self;
        let (mut deleted, mut newer) = (Vec::new(), None);
        if let Scope::Since(since) = *scope {
            history.check_since(conn, store, since)?;
            newer = Some(since);
            if history.deletions > 0 && since < store.version() {
                deleted = deletions::list(conn, store.uid(), bucket, since, after.as_ref(), limit + 1)?;
            }
        }
        let listing = Listing {
            newer,
            order: Order::Oldest,
            after: after.clone(),
            limit: Some(limit + 1),
            with_payloads: true,
            ..Listing::default()
        };
        let (mut stored, mut deleted) =
            (Cursor::new(store, bucket, &listing, now), deleted.into_iter().peekable());
        let (mut live, mut records, mut bytes) = (stored.next(conn)?, Vec::new(), 0);
        while (records.len() as u64) < *limit && bytes < PAGE_BYTES {
            let comes_first = |gone: &Position| {
                live.as_ref().is_none_or(|live| (gone.key, &gone.id) < (live.version, &live.id))
            };
            if let Some(Position { key, id }) = deleted.next_if(comes_first) {
                records.push(Record::new(id, key, None));
                continue;
            }
            let Some(record) = live.take() else { break };
            bytes += record.payload.as_ref().map_or(0, Vec::len);
            records.push(record.into());
            live = stored.next(conn)?;
        }

        let last = records.last().filter(|_| live.is_some() || deleted.peek().is_some());
        let next = last.map(|Record { version, id, .. }| match *scope {
            Scope::All(start) => format!("a:{}:{version}:{id}", start.unwrap_or(store.version())),
            Scope::Since(since) => format!("s:{since}:{version}:{id}"),
        });
        let version = match (*scope, &next) {
            (Scope::All(Some(start)), None) => self.last_version_seen_whole(conn, store, history, start)?,
            _ => store.version(),
        };
        Ok(RecordPage { records, version, next: next.map(|cursor| encode_cursor(cursor.as_bytes())) })
    }

    /// A listing without `since` shows no deletions. A record on an early page may have been deleted
    /// before the last, so the version to go on from must lie before that.
    fn last_version_seen_whole(
        &self,
        conn: &mut Connection,
        store: &UserRecords,
        history: &History,
        start: i64,
    ) -> QueryResult<i64> {
        if !history.reaches_back_to(store, start) {
            return Ok(start);
        }
        let first_deletion = deletions::list(conn, store.uid(), &self.bucket, start, None, 1)?.pop();
        Ok(first_deletion.map_or(store.version(), |deletion| deletion.key - 1))
    }
}

impl RecordPage {
    pub fn to_json(&self) -> std::io::Result<Vec<u8>> {
        let mut body = br#"{"records":["#.to_vec();
        for (index, record) in self.records.iter().enumerate() {
            body.extend((index > 0).then_some(b','));
            record.write(&mut body)?;
        }
        write!(body, r#"],"version":{},"next":{}}}"#, self.version, serde_json::to_string(&self.next)?)?;
        Ok(body)
    }
}
