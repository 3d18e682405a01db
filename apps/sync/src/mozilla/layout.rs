//! Mozilla's storage tables have other names on PostgreSQL than on MySQL, and other types for times.

use eyrie_node_core::Connection;
use eyrie_shared::db::Dialect;

/// The names in one database. `collections` and `user_collections` are called so in both.
pub(super) struct Layout {
    pub records: &'static str,
    pub user: &'static str,
    /// The column that refers to a collection, and the one in `collections` that it refers to.
    pub collection: &'static str,
    pub collections_key: &'static str,
    pub collection_time: &'static str,
    pub record_id: &'static str,
    pub expiry: &'static str,
    pub payload_size: Option<&'static str>,
    /// Otherwise times are Unix milliseconds.
    has_timestamps: bool,
}

const MYSQL: Layout = Layout {
    records: "bso",
    user: "userid",
    collection: "collection",
    collections_key: "id",
    collection_time: "last_modified",
    record_id: "id",
    expiry: "ttl",
    payload_size: Some("payload_size"),
    has_timestamps: false,
};

const POSTGRES: Layout = Layout {
    records: "bsos",
    user: "user_id",
    collection: "collection_id",
    collections_key: "collection_id",
    collection_time: "modified",
    record_id: "bso_id",
    expiry: "expiry",
    payload_size: None,
    has_timestamps: true,
};

impl Layout {
    pub fn of(conn: &Connection) -> &'static Self {
        match conn.dialect() {
            // Mozilla's server does not run on SQLite, but a converted dump of MySQL may be there.
            Dialect::Sqlite | Dialect::Mysql => &MYSQL,
            Dialect::Postgres => &POSTGRES,
        }
    }

    /// SQL that reads a stored time as Unix milliseconds.
    pub fn millis(&self, time: &str) -> String {
        if self.has_timestamps {
            format!("CAST(FLOOR(EXTRACT(EPOCH FROM {time}) * 1000) AS BIGINT)")
        } else {
            time.to_owned()
        }
    }

    /// SQL that turns the Unix milliseconds which are bound to it into a stored time.
    pub fn time_placeholder(&self) -> &'static str {
        if self.has_timestamps { "(TIMESTAMPTZ 'epoch' + ? * INTERVAL '1 millisecond')" } else { "?" }
    }

    /// The condition that a row of `user_collections` counts. On PostgreSQL, one that is dated in the
    /// year 1 only holds an open batch in place.
    pub fn is_real_collection(&self) -> &'static str {
        if self.has_timestamps { "modified >= TIMESTAMPTZ 'epoch'" } else { "1 = 1" }
    }
}
