//! Connecting to PostgreSQL, directly or through a pooler.
//!
//! A pooler such as PgBouncer may give each transaction another session on the server. Settings and named
//! statements of a session would then be missing for us, and be left behind for others. So the settings
//! are sent with the login, where a pooler refuses or drops them, and that tells the two cases apart.

use std::sync::atomic::Ordering::Relaxed;

use diesel::connection::{CacheSize, SimpleConnection};
use diesel::dsl::sql;
use diesel::sql_types::{Bool, Integer, Text};
use diesel::{Connection as _, PgConnection, RunQueryDsl};

use super::connection::PostgresConnection;
use super::url::PostgresUrl;
use crate::db::dialect::activity::TAKE_PRESENCE_LOCK;
use crate::db::dialect::connection::{Access, OpenError};

const OLDEST_VERSION: i32 = 15;

/// Every query of ours is meant to use an index. A plan that was made while a table was nearly empty would
/// scan it, and go on doing so as it grows. With those plans ruled out, one plan serves all values.
const SETTINGS: [(&str, &str); 6] = [
    // An acknowledged write must be durable, whatever the server's default is.
    ("synchronous_commit", "on"),
    ("lock_timeout", "4000"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("jit", "off"),
    ("plan_cache_mode", "force_generic_plan"),
];

/// It frees the locks of a transaction whose client has vanished.
const WRITER_SETTING: (&str, &str) = ("idle_in_transaction_session_timeout", "5000");

pub(in crate::db) fn open(url: &PostgresUrl, access: Access) -> Result<PostgresConnection, OpenError> {
    if let Some((file, error)) = url.files().find_map(|file| Some((file, std::fs::File::open(file).err()?))) {
        return Err(format!("cannot read {file}: {error}").into());
    }
    let mut conn = match connect(url, &login_options(url, access)) {
        Err(error) if error.contains("unsupported startup parameter") => {
            url.is_pooled.store(true, Relaxed);
            connect(url, "")?
        }
        connected => connected?,
    };
    let query = "current_setting('server_version_num')::integer / 10000, \
        COALESCE(current_setting('eyrie.session', true), '') = 'own'";
    let (version, has_own_session): (i32, bool) =
        sql::<(Integer, Bool)>(&format!("SELECT {query}")).get_result(&mut conn)?;
    if version < OLDEST_VERSION {
        return Err(
            format!("the server is PostgreSQL {version}, and Eyrie needs {OLDEST_VERSION} or later").into()
        );
    }
    url.search_path().map(|schemas| check_schema(&mut conn, schemas)).transpose()?;
    if has_own_session && access != Access::Any {
        conn.batch_execute(TAKE_PRESENCE_LOCK)?;
    }
    let mut begin = "BEGIN ISOLATION LEVEL READ COMMITTED".to_owned();
    if !has_own_session {
        conn.set_prepared_statement_cache_size(CacheSize::Disabled);
        begin.extend(
            SETTINGS
                .iter()
                .chain([&WRITER_SETTING])
                .map(|(name, value)| format!("; SET LOCAL {name} = {value}")),
        );
    }
    Ok(PostgresConnection::new(conn, begin, !has_own_session && access == Access::Reading))
}

/// Otherwise a store could end up in another's tables.
fn check_schema(conn: &mut PgConnection, search_path: &str) -> Result<(), OpenError> {
    let query = "SELECT COALESCE((SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace \
        WHERE pg_class.oid = to_regclass('eyrie_migrations')), current_schema(), '')::text";
    let found: String = sql::<Text>(query).get_result(conn)?;
    let wanted = search_path.split(',').next().unwrap_or_default();
    if found == wanted.trim_matches('"') || found == wanted.to_lowercase() || wanted.contains("$user") {
        return Ok(());
    }
    Err(format!(
        "the URL names the schema {wanted}, and the tables would be in {found:?}; create the schema, name no other \
         that holds a store, and behind a pooler set `search_path` for the role instead"
    )
    .into())
}

fn login_options(url: &PostgresUrl, access: Access) -> String {
    if url.is_pooled.load(Relaxed) {
        return String::new();
    }
    let for_access = match access {
        Access::Any => ("default_transaction_isolation", r"read\ committed"),
        Access::Reading => ("default_transaction_read_only", "on"),
        Access::Writing => WRITER_SETTING,
    };
    let all = SETTINGS.into_iter().chain([for_access, ("eyrie.session", "own")]);
    all.map(|(name, value)| format!("-c {name}={value} ")).collect()
}

fn connect(url: &PostgresUrl, options: &str) -> Result<PgConnection, String> {
    // libpq's errors take several lines.
    PgConnection::establish(url.for_libpq(options).expose())
        .map_err(|error| error.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
}
