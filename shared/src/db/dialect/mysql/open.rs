//! Connecting to MySQL or MariaDB.

use diesel::connection::SimpleConnection;
use diesel::{Connection as _, MysqlConnection, RunQueryDsl};

use super::url::{MysqlUrl, Tls};
use crate::db::dialect::audit::Variable;
use crate::db::dialect::connection::{Access, OpenError};

/// READ COMMITTED takes no gap locks, which would deadlock unrelated inserts. The last clause,
/// which only MariaDB reads, frees the locks of a transaction whose client has vanished.
const SETUP: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SET SESSION autocommit = 1, sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', \
    innodb_lock_wait_timeout = 4 /*M! , idle_transaction_timeout = 5 */";

/// Without autocommit, the server begins each transaction by itself, which saves a round trip.
///
/// A client that vanishes in a transaction keeps its locks until the server gives up on it. MySQL has
/// no `idle_transaction_timeout`, so there (MariaDB skips that comment) any idle connection for writing
/// is closed, and the writer opens another. The other two cover a client that vanishes mid-packet.
const WRITER_SETUP: &str =
    "SET SESSION autocommit = 0, net_read_timeout = 5, net_write_timeout = 5 /*!50700 , wait_timeout = 5 */";

pub(in crate::db) fn open(url: &MysqlUrl, access: Access) -> Result<MysqlConnection, OpenError> {
    if let Some((file, error)) = url.files().find_map(|file| Some((file, std::fs::File::open(file).err()?))) {
        return Err(format!("cannot read {file}: {error}").into());
    }
    let connect = |ssl_mode| MysqlConnection::establish(url.for_diesel(ssl_mode).expose());
    let is_about_certificate = |error: &diesel::ConnectionError| {
        let error = error.to_string().to_lowercase();
        (error.contains("certificate") || error.contains("hostname")) && !error.contains("does not support")
    };
    let mut conn = match url.tls() {
        Tls::Unstated => connect(None)?,
        Tls::Off => connect(Some("disabled"))?,
        Tls::Preferred => connect(Some("preferred"))?,
        Tls::Verified => connect(Some("verify_identity"))?,
        // MariaDB's library insists on TLS only if it also verifies. So that is tried first, and a
        // server without TLS is sent no credentials.
        Tls::Required => match connect(Some("verify_identity")) {
            Err(error) if is_about_certificate(&error) => require_encryption(connect(Some("preferred"))?)?,
            verified => verified?,
        },
    };
    conn.batch_execute(SETUP)?;
    match access {
        Access::Any => {}
        Access::Reading => conn.batch_execute("SET SESSION TRANSACTION READ ONLY")?,
        Access::Writing => conn.batch_execute(WRITER_SETUP)?,
    }
    Ok(conn)
}

fn require_encryption(mut conn: MysqlConnection) -> Result<MysqlConnection, OpenError> {
    let status = diesel::sql_query("SHOW SESSION STATUS LIKE 'Ssl_cipher'").load::<Variable>(&mut conn)?;
    if status.iter().all(|cipher| cipher.value.is_empty()) {
        return Err("the URL asks for TLS, and the server does not offer it".into());
    }
    Ok(conn)
}
