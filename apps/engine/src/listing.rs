//! Reading records: one, or many in order, a page at a time.

use std::vec;

use diesel::prelude::*;
use diesel::sql_types::{BigInt, Binary, Nullable, Text};
use eyrie_node_core::{Connection, Context, Error, Lookup, Uid, User};
use eyrie_shared::db::Sql;
use eyrie_shared::on_backend;

use super::schema::{buckets, records};
use super::{Bucket, RECORDS_TABLE, UserRecords};

const PAGE_ROWS: u64 = 1024;
/// A larger payload is fetched by itself when its turn comes, so a page takes 4 MiB at most.
const LARGEST_PAYLOAD_IN_A_PAGE: i64 = 4096;
/// Sorts a record without a sort index after all others.
const NO_SORT_INDEX: i64 = -(1 << 53);

#[derive(Queryable)]
pub struct Record {
    pub id: String,
    pub version: i64,
    pub sort_index: Option<i64>,
    /// `None` unless the listing asks for payloads.
    pub payload: Option<Vec<u8>>,
}

/// Ties are broken by id, in the same direction.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Newest,
    Oldest,
    /// The highest sort index first.
    SortIndex,
}

/// A record's place in an [`Order`]. It stays valid when that record is gone.
#[derive(Clone)]
pub struct Position {
    pub key: i64,
    pub id: String,
}

/// Which of a bucket's live records to read. The filters combine.
#[derive(Clone, Default)]
pub struct Listing {
    pub ids: Option<Vec<String>>,
    /// Versions strictly above this, and strictly below that.
    pub newer: Option<i64>,
    pub older: Option<i64>,
    pub order: Order,
    pub after: Option<Position>,
    pub limit: Option<u64>,
    pub with_payloads: bool,
}

/// Goes through a listing. Keep it inside one snapshot.
pub struct Cursor<'a> {
    uid: Uid,
    listing: &'a Listing,
    now: i64,
    bucket: i64,
    page: vec::IntoIter<Record>,
    is_last_page: bool,
    given: u64,
    /// That of the last record given, or else where the listing starts.
    pub position: Option<Position>,
}

impl Record {
    /// Reads one live record and the gate in one statement.
    pub async fn select(
        node: &Context,
        user: &User,
        bucket: String,
        id: String,
    ) -> Result<Option<Self>, Error> {
        let number = buckets::table
            .filter(buckets::uid.eq(user.id()).and(buckets::name.eq(bucket)))
            .select(buckets::bucket);
        let is_wanted = records::uid
            .eq(user.id())
            .and(records::bucket.nullable().eq(number.single_value()))
            .and(records::id.eq(id));
        let is_live = records::expires_at.is_null().or(records::expires_at.gt(node.now()));
        let columns = (records::id, records::version, records::sort_index, records::payload.nullable());
        let query = Lookup::new(records::table, is_wanted.and(is_live), columns);
        Ok(node.select(user, query).await?.pop())
    }
}

impl<'a> Cursor<'a> {
    pub fn new(store: &UserRecords, bucket: &str, listing: &'a Listing, now: i64) -> Self {
        let can_match = |bucket: &&Bucket| {
            listing.newer.is_none_or(|newer| bucket.version > newer)
                && listing.ids.as_ref().is_none_or(|ids| !ids.is_empty())
        };
        let bucket = store.bucket(bucket).filter(can_match);
        Self {
            uid: store.uid,
            listing,
            now,
            bucket: bucket.map_or(0, |bucket| bucket.number),
            page: Vec::new().into_iter(),
            is_last_page: bucket.is_none(),
            given: 0,
            position: listing.after.clone(),
        }
    }

    pub fn next(&mut self, conn: &mut Connection) -> QueryResult<Option<Record>> {
        if self.listing.limit == Some(self.given) || !self.has_more(conn)? {
            return Ok(None);
        }
        let Some(mut record) = self.page.next() else { return Ok(None) };
        if self.listing.with_payloads && record.payload.is_none() {
            let payload = records::table.find((self.uid, self.bucket, &record.id)).select(records::payload);
            record.payload = Some(on_backend!(conn, payload.get_result(conn))?);
        }
        let key = if self.listing.order == Order::SortIndex {
            record.sort_index.unwrap_or(NO_SORT_INDEX)
        } else {
            record.version
        };
        (self.position, self.given) = (Some(Position { key, id: record.id.clone() }), self.given + 1);
        Ok(Some(record))
    }

    /// Whether more records match, whatever the limit is.
    pub fn has_more(&mut self, conn: &mut Connection) -> QueryResult<bool> {
        if self.page.len() == 0 && !self.is_last_page {
            // One beyond the limit, which tells whether more match.
            let rows = self.listing.limit.map_or(PAGE_ROWS, |limit| (limit - self.given + 1).min(PAGE_ROWS));
            let query = self.query(conn, rows);
            let page: Vec<Record> = on_backend!(
                conn,
                query.rows::<(Text, BigInt, Nullable<BigInt>, Nullable<Binary>)>().load(conn)
            )?;
            (self.is_last_page, self.page) = ((page.len() as u64) < rows, page.into_iter());
        }
        Ok(self.page.len() > 0)
    }

    fn query(&self, conn: &Connection, rows: u64) -> Sql<'_> {
        let Listing { ids, newer, older, order, with_payloads, .. } = self.listing;
        let payload = if *with_payloads {
            format!("CASE WHEN size <= {LARGEST_PAYLOAD_IN_A_PAGE} THEN payload END")
        } else {
            "NULL".to_owned()
        };
        let hint =
            if ids.is_some() { String::new() } else { conn.dialect().index_hint("eyrie_records_version") };
        // With ids, adding 0 keeps the planner on the primary key.
        let version = if ids.is_some() { "version + 0" } else { "version" };
        let (key, beyond, direction) = match order {
            Order::Newest => (version.to_owned(), "<", "DESC"),
            Order::Oldest => (version.to_owned(), ">", "ASC"),
            Order::SortIndex => (format!("COALESCE(sort_index, {NO_SORT_INDEX})"), "<", "DESC"),
        };
        // The position narrows the range of versions, so that a late page does not read the earlier ones again.
        let (mut lowest, mut highest) =
            (newer.map_or(0, |newer| newer.saturating_add(1)), older.map_or(i64::MAX, |older| older - 1));
        match (order, &self.position) {
            (Order::Newest, Some(position)) => highest = highest.min(position.key),
            (Order::Oldest, Some(position)) => lowest = lowest.max(position.key),
            _ => {}
        }
        let select =
            Sql::new(format!("SELECT id, version, sort_index, {payload} FROM {RECORDS_TABLE} {hint}"));
        let mut query = match ids {
            None => select
                .push(&format!(" WHERE {} = ? AND bucket = ?", conn.dialect().hinted("uid")))
                .bind(self.uid)
                .bind(self.bucket),
            Some(ids) => {
                let prefix = [("uid", self.uid.into()), ("bucket", self.bucket.into())];
                select.where_key_in(
                    conn.dialect(),
                    RECORDS_TABLE,
                    prefix,
                    "id",
                    ids.iter().map(String::as_str),
                )
            }
        };
        query =
            query.push(&format!(" AND {version} BETWEEN ? AND ? AND (expires_at IS NULL OR expires_at > ?)"));
        query = query.bind(lowest).bind(highest).bind(self.now);
        if let Some(position) = &self.position {
            query = query.push(&format!(" AND ({key} {beyond} ? OR ({key} = ? AND id {beyond} ?))"));
            query = query.bind(position.key).bind(position.key).bind(&*position.id);
        }
        query.push(&format!(" ORDER BY {key} {direction}, id {direction} LIMIT ?")).bind(rows as i64)
    }
}
