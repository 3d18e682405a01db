//! A user's buckets, with their versions, counts and sizes.

use std::collections::HashMap;

use diesel::prelude::*;
use diesel::sql_types::BigInt;
use eyrie_node_core::{Changes, Connection, Context, Error, Lookup, Uid, User};
use eyrie_shared::db::{Cached, LONGEST_PREPARED_LIST, Sql, SqlValue};
use eyrie_shared::on_backend;

use super::schema::{buckets, dropped_buckets, records, stores};

/// A larger bucket is dropped in name only, and swept later, so that no request holds the writer for long.
const DROPPED_AT_ONCE: (i64, i64) = (1000, 4 << 20);
const USERS_IN_A_STATEMENT: usize = 500;

/// A user's store, as one transaction has read it.
pub struct UserRecords {
    pub(super) uid: Uid,
    /// `None` until their first write.
    head: Option<Head>,
    pub buckets: Vec<Bucket>,
}

#[derive(Clone, Copy, Default, Queryable)]
struct Head {
    last_bucket: i64,
    version_floor: i64,
    drop_version: i64,
}

#[derive(Clone, Queryable)]
pub struct Bucket {
    pub(super) number: i64,
    pub name: String,
    pub version: i64,
    /// Expired records are included, until [`UserRecords::leave_out_expired`] is called.
    pub records: i64,
    pub bytes: i64,
}

/// Its type is too long to write.
macro_rules! stores_with_buckets {
    () => {
        stores::table.left_join(buckets::table.on(buckets::uid.eq(stores::uid)))
    };
}

const HEAD: (stores::last_bucket, stores::version_floor, stores::drop_version) =
    (stores::last_bucket, stores::version_floor, stores::drop_version);
const BUCKET: (buckets::bucket, buckets::name, buckets::version, buckets::records, buckets::bytes) =
    (buckets::bucket, buckets::name, buckets::version, buckets::records, buckets::bytes);

impl UserRecords {
    pub fn load(conn: &mut Connection, uid: Uid) -> QueryResult<Self> {
        let own = stores_with_buckets!().filter(stores::uid.eq(uid)).select((HEAD, BUCKET.nullable()));
        on_backend!(conn, own.load(conn)).map(|rows| Self::from_rows(uid, rows))
    }

    /// The stores of different users, in their order and in one statement.
    pub fn load_each(conn: &mut Connection, uids: &[Uid]) -> QueryResult<Vec<Self>> {
        if let [uid] = uids {
            return Ok(vec![Self::load(conn, *uid)?]);
        }
        let theirs = stores_with_buckets!()
            .filter(stores::uid.eq_any(uids))
            .select((stores::uid, (HEAD, BUCKET.nullable())));
        let mut rows = HashMap::<Uid, Vec<_>>::new();
        for (uid, row) in on_backend!(conn, Cached::for_list(uids.len(), theirs).load(conn))? {
            rows.entry(uid).or_default().push(row);
        }
        Ok(uids.iter().map(|uid| Self::from_rows(*uid, rows.remove(uid).unwrap_or_default())).collect())
    }

    /// Reads the store and the gate in one statement.
    pub async fn select(node: &Context, user: &User) -> Result<Self, Error> {
        let uid = user.id();
        let own = Lookup::new(stores::table, stores::uid.eq(uid), HEAD).left_join(Lookup::new(
            buckets::table,
            buckets::uid.eq(uid),
            BUCKET,
        ));
        Ok(Self::from_rows(uid, node.select(user, own).await?))
    }

    fn from_rows(uid: Uid, rows: Vec<(Head, Option<Bucket>)>) -> Self {
        let head = rows.first().map(|(head, _)| *head);
        Self { uid, head, buckets: rows.into_iter().filter_map(|(_, bucket)| bucket).collect() }
    }

    pub fn uid(&self) -> Uid {
        self.uid
    }

    pub fn bucket(&self, name: &str) -> Option<&Bucket> {
        self.buckets.iter().find(|bucket| bucket.name == name)
    }

    /// The version of the last write to the bucket, or 0 if there is no such bucket.
    pub fn version_of(&self, name: &str) -> i64 {
        self.bucket(name).map_or(0, |bucket| bucket.version)
    }

    /// The version of the last write, or 0 if nothing was written since the store was cleared.
    pub fn version(&self) -> i64 {
        self.buckets.iter().map(|bucket| bucket.version).fold(self.head().drop_version, i64::max)
    }

    /// The version of the last write that dropped a bucket, or 0.
    pub fn drop_version(&self) -> i64 {
        self.head().drop_version
    }

    /// [`UserRecords::version`] of those of `uids` who have written something.
    pub fn versions(conn: &mut Connection, uids: &[Uid]) -> QueryResult<HashMap<Uid, i64>> {
        let mut versions = HashMap::new();
        for some in uids.chunks(USERS_IN_A_STATEMENT) {
            let theirs = stores_with_buckets!().filter(stores::uid.eq_any(some));
            let theirs = theirs.select((stores::uid, stores::drop_version, buckets::version.nullable()));
            for (uid, dropped, written) in on_backend!(conn, theirs.load::<(Uid, i64, Option<i64>)>(conn))? {
                let latest: &mut i64 = versions.entry(uid).or_insert(dropped);
                *latest = written.unwrap_or(0).max(*latest);
            }
        }
        Ok(versions)
    }

    /// The next users who have ever written something, in the order of their uids.
    pub fn users(conn: &mut Connection, after: Uid, limit: i64) -> QueryResult<Vec<Uid>> {
        stores::table
            .filter(stores::uid.gt(after))
            .order(stores::uid)
            .limit(limit)
            .select(stores::uid)
            .load(conn)
    }

    pub fn count_users(conn: &mut Connection) -> QueryResult<i64> {
        stores::table.count().get_result(conn)
    }

    /// A version above every one that the user has ever had, and not below `at_least`.
    pub fn next_version(&self, at_least: i64) -> i64 {
        (self.version().max(self.head().version_floor) + 1).max(at_least)
    }

    pub fn records(&self) -> i64 {
        self.buckets.iter().map(|bucket| bucket.records).sum()
    }

    pub fn bytes(&self) -> i64 {
        self.buckets.iter().map(|bucket| bucket.bytes).sum()
    }

    /// Makes the counts and sizes exact. It reads only the records that wait for the sweep. Write
    /// nothing through this value afterwards.
    pub fn leave_out_expired(&mut self, conn: &mut Connection, now: i64) -> QueryResult<()> {
        // No index serves `uid - 0`, which keeps PostgreSQL from going through all of the user's records.
        let query = Sql::new(format!(
            "SELECT bucket + 0, COUNT(*), {} FROM eyrie_records {} WHERE expires_at <= ? AND uid - 0 = ? GROUP BY bucket + 0",
            conn.dialect().as_integer("SUM(size)"),
            conn.dialect().index_hint("eyrie_records_expiry")
        ));
        let query = query.bind(now).bind(self.uid);
        let expired: Vec<(i64, i64, i64)> =
            on_backend!(conn, query.rows::<(BigInt, BigInt, BigInt)>().load(conn))?;
        for (number, records, bytes) in expired {
            for bucket in self.buckets.iter_mut().filter(|bucket| bucket.number == number) {
                (bucket.records, bucket.bytes) = (bucket.records - records, bucket.bytes - bytes);
            }
        }
        Ok(())
    }

    /// Removes a bucket with its records. Nothing changes if there is none.
    pub fn drop_bucket(&mut self, conn: &mut Connection, name: &str, version: i64) -> QueryResult<()> {
        let Some(index) = self.buckets.iter().position(|bucket| bucket.name == name) else { return Ok(()) };
        let bucket = self.buckets.remove(index);
        self.discard(conn, &[bucket])?;
        self.advance_to(conn, version)
    }

    /// Removes every bucket. [`UserRecords::version`] returns to 0, and later writes still get higher versions.
    pub fn clear(&mut self, conn: &mut Connection, version: i64) -> QueryResult<()> {
        let all = std::mem::take(&mut self.buckets);
        self.discard(conn, &all)?;
        self.save_head(conn, Head { version_floor: version, drop_version: 0, ..self.head() })
    }

    /// Counts as a write at `version` that changes no record.
    pub fn advance_to(&mut self, conn: &mut Connection, version: i64) -> QueryResult<()> {
        self.save_head(conn, Head { version_floor: version, drop_version: version, ..self.head() })
    }

    /// Removes every bucket before a copy from another server, on which the last was dropped at `drop_version`.
    pub fn start_over(&mut self, conn: &mut Connection, drop_version: i64) -> QueryResult<()> {
        let (version_floor, all) = (self.next_version(0) - 1, std::mem::take(&mut self.buckets));
        self.discard(conn, &all)?;
        self.save_head(conn, Head { version_floor, drop_version, ..self.head() })
    }

    /// The number of the bucket, which is created if need be.
    pub(super) fn open_bucket(&mut self, conn: &mut Connection, name: &str) -> QueryResult<i64> {
        if let Some(bucket) = self.bucket(name) {
            return Ok(bucket.number);
        }
        let number = self.head().last_bucket + 1;
        self.save_head(conn, Head { last_bucket: number, ..self.head() })?;
        let key = (buckets::uid.eq(self.uid), buckets::bucket.eq(number), buckets::name.eq(name));
        let zeros = (buckets::version.eq(0), buckets::records.eq(0), buckets::bytes.eq(0));
        diesel::insert_into(buckets::table).values((key, zeros)).execute(conn)?;
        self.buckets.push(Bucket { number, name: name.to_owned(), version: 0, records: 0, bytes: 0 });
        Ok(number)
    }

    /// Counts a write that changed a bucket's count and size by these amounts. [`save_buckets`] stores that.
    pub(super) fn note_write(&mut self, number: i64, version: i64, (records, bytes): (i64, i64)) {
        for bucket in self.buckets.iter_mut().filter(|bucket| bucket.number == number) {
            (bucket.version, bucket.records, bucket.bytes) =
                (version, bucket.records + records, bucket.bytes + bytes);
        }
    }

    fn discard(&self, conn: &mut Connection, gone: &[Bucket]) -> QueryResult<()> {
        // During a move the rows stay for the sweep, which saves noting each of them as changed.
        let (uid, is_moving) = (self.uid, Changes::of(conn, self.uid)?.are_noted());
        let mut room = if is_moving { (0, 0) } else { DROPPED_AT_ONCE };
        for &Bucket { number, records, bytes, .. } in gone {
            diesel::delete(buckets::table.find((uid, number))).execute(conn)?;
            if records <= room.0 && bytes <= room.1 {
                room = (room.0 - records, room.1 - bytes);
                diesel::delete(records::table.filter(records::uid.eq(uid).and(records::bucket.eq(number))))
                    .execute(conn)?;
            } else {
                let row = (dropped_buckets::uid.eq(uid), dropped_buckets::bucket.eq(number));
                diesel::insert_into(dropped_buckets::table).values(row).execute(conn)?;
            }
        }
        Ok(())
    }

    fn head(&self) -> Head {
        self.head.unwrap_or_default()
    }

    fn save_head(&mut self, conn: &mut Connection, head: Head) -> QueryResult<()> {
        let columns = (
            stores::last_bucket.eq(head.last_bucket),
            stores::version_floor.eq(head.version_floor),
            stores::drop_version.eq(head.drop_version),
        );
        match self.head.replace(head) {
            Some(_) => diesel::update(stores::table.find(self.uid)).set(columns).execute(conn),
            None => {
                diesel::insert_into(stores::table).values((stores::uid.eq(self.uid), columns)).execute(conn)
            }
        }
        .map(drop)
    }
}

/// Stores the version and the totals of one bucket of each store.
pub(super) fn save_buckets(conn: &mut Connection, changed: &[(&UserRecords, i64)]) -> QueryResult<()> {
    let rows = changed.iter().filter_map(|(store, number)| {
        let bucket = store.buckets.iter().find(|bucket| bucket.number == *number)?;
        let numbers = [store.uid.get(), bucket.number, bucket.version, bucket.records, bucket.bytes];
        Some(numbers.map(SqlValue::from).into_iter().chain([bucket.name.as_str().into()]))
    });
    let insert = Sql::new("INSERT INTO eyrie_buckets (uid, bucket, version, records, bytes, name) VALUES ");
    let or_replace = conn.dialect().or_replace("uid, bucket", &["version", "records", "bytes"]);
    insert
        .push_rows(rows)
        .push(&or_replace)
        .frequent(changed.len() <= LONGEST_PREPARED_LIST)
        .execute(conn)
        .map(drop)
}
