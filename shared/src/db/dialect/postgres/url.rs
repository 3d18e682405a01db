//! A `postgres://` URL as people write it, turned into the parameters that libpq reads.
//!
//! libpq reads URLs too, but its errors repeat the part that they are about, which may be a password.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use percent_encoding::percent_decode_str;

use crate::Secret;
use crate::db::dialect::location::plain;

const SHAPE: &str = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE, with any of `/?#@%` in the password percent-encoded";

/// What libpq takes, but for `client_encoding` and `replication`, which would break the connection.
const PARAMETERS: &str = "application_name channel_binding connect_timeout dbname fallback_application_name gssencmode \
    host hostaddr keepalives keepalives_count keepalives_idle keepalives_interval krbsrvname load_balance_hosts options \
    passfile password port require_auth requirepeer ssl_max_protocol_version ssl_min_protocol_version sslcert sslcertmode \
    sslcrl sslcrldir sslkey sslmode sslnegotiation sslpassword sslrootcert sslsni target_session_attrs tcp_user_timeout user";

const FILES: [&str; 4] = ["sslrootcert", "sslcert", "sslkey", "sslcrl"];

/// They hold unless the URL says otherwise. A standby could give old data, so only a primary will do. The
/// rest end the wait for a server that has vanished, which by default takes hours.
const DEFAULTS: [(&str, &str); 7] = [
    ("target_session_attrs", "primary"),
    ("fallback_application_name", "eyrie"),
    ("connect_timeout", "3"),
    ("tcp_user_timeout", "10000"),
    ("keepalives_idle", "5"),
    ("keepalives_interval", "2"),
    ("keepalives_count", "3"),
];

/// A PostgreSQL database. It prints without its credentials.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only that feature connects"))]
pub struct PostgresUrl {
    parameters: BTreeMap<&'static str, Secret>,
    /// Whether a pooler such as PgBouncer is known to stand in front of the server.
    pub(super) is_pooled: Arc<AtomicBool>,
    /// Whether the URL names an `sslmode`.
    states_tls: bool,
}

impl PostgresUrl {
    /// `rest` is what follows `postgres://`.
    pub(in crate::db) fn parse(rest: &str) -> Result<Self, String> {
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut parameters = parse_address(address).filter(|_| !rest.contains('#')).ok_or(SHAPE)?;
        let mut is_pooled = false;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or(SHAPE)?;
            let value = decode(value).ok_or(SHAPE)?;
            let name = match (plain(name).as_str(), plain(&value).as_str()) {
                ("pgbouncer", flag @ ("true" | "false")) => {
                    is_pooled = flag == "true";
                    continue;
                }
                // It is what every connection uses.
                ("clientencoding" | "charset", "utf8") => continue,
                ("ssl", _) => "sslmode",
                ("sslca", _) => "sslrootcert",
                (plain_name, _) => {
                    let known = PARAMETERS.split(' ').find(|known| plain(known) == plain_name);
                    known.ok_or_else(|| unknown_parameter(name, query))?
                }
            };
            parameters.insert(name, if name == "sslmode" { ssl_mode(&value)?.to_owned() } else { value });
        }
        let states_tls = parameters.contains_key("sslmode");
        // libpq would fall back to plain text, which nobody means who names a certificate.
        if FILES.iter().any(|file| parameters.contains_key(file)) && !parameters.contains_key("sslmode") {
            let uses_system_roots = parameters.get("sslrootcert").is_some_and(|file| file == "system");
            parameters
                .insert("sslmode", if uses_system_roots { "verify-full" } else { "require" }.to_owned());
        }
        let database = parameters.get("dbname").or(parameters.get("user")).ok_or(SHAPE)?.clone();
        parameters.insert("dbname", database);
        let defaults = DEFAULTS.into_iter().map(|(name, value)| (name, value.to_owned()));
        Ok(Self {
            parameters: defaults.chain(parameters).map(|(name, value)| (name, Secret::new(value))).collect(),
            is_pooled: Arc::new(is_pooled.into()),
            states_tls,
        })
    }

    /// The connection string for libpq. The URL's own `options` follow these, and so take their place.
    #[cfg(feature = "postgres")]
    pub(super) fn for_libpq(&self, options: &str) -> Secret {
        let options = format!("{options} {}", self.get("options"));
        let tls = self.tls_by_default();
        let others = self.parameters.iter().filter(|(name, _)| **name != "options");
        let all = others
            .map(|(name, value)| (*name, value.expose()))
            .chain([("options", options.trim())])
            // Of two values for one name, libpq takes the later.
            .chain(tls.iter().map(|(name, value)| (*name, value.as_str())));
        let quote = |(name, value): (&str, &str)| {
            format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"))
        };
        Secret::new(all.filter(|(_, value)| !value.is_empty()).map(quote).collect::<String>())
    }

    /// A server on a public address gets verified TLS, unless the URL says otherwise.
    #[cfg(feature = "postgres")]
    fn tls_by_default(&self) -> Vec<(&'static str, String)> {
        let hosts = Some(self.get("hostaddr")).filter(|hosts| !hosts.is_empty()).unwrap_or(self.get("host"));
        let is_public =
            |host: &str| !host.is_empty() && !host.starts_with(['/', '@']) && crate::is_public_host(host);
        if self.states_tls || !hosts.split(',').any(is_public) {
            return Vec::new();
        }
        // libpq before 16 cannot find the system's certificates by itself.
        let system = || {
            openssl_probe::probe()
                .cert_file
                .map_or_else(|| "system".to_owned(), |file| file.display().to_string())
        };
        let roots = self.parameters.get("sslrootcert").map_or_else(system, |file| file.expose().to_owned());
        vec![("sslmode", "verify-full".to_owned()), ("sslrootcert", roots)]
    }

    /// The certificates and keys that it names.
    #[cfg(feature = "postgres")]
    pub(super) fn files(&self) -> impl Iterator<Item = &str> {
        FILES.iter().map(|name| self.get(name)).filter(|file| !matches!(*file, "" | "system"))
    }

    pub(super) fn search_path(&self) -> Option<&str> {
        self.get("options").split_whitespace().find_map(|option| Some(option.split_once("search_path=")?.1))
    }

    /// Each role may have a schema of its own, which comes first in the default search path.
    pub(in crate::db) fn has_same_role(&self, other: &Self) -> bool {
        self.get("user") == other.get("user")
    }

    fn get(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", Secret::expose)
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = Some(self.get("host")).filter(|hosts| !hosts.is_empty()).unwrap_or(self.get("hostaddr"));
        let address = |(host, port): (&str, &str)| {
            let host = if host.contains(':') { format!("[{host}]") } else { host.replace('/', "%2F") };
            if port.is_empty() { host } else { format!("{host}:{port}") }
        };
        let addresses: Vec<String> =
            hosts.split(',').zip(self.get("port").split(',').cycle()).map(address).collect();
        write!(f, "postgres://{}/{}", addresses.join(","), self.get("dbname"))?;
        // Two schemas of one database are two stores.
        self.search_path().map_or(Ok(()), |schemas| write!(f, "?options=-csearch_path={schemas}"))
    }
}

/// `USER:PASSWORD@HOST:PORT,HOST:PORT/DATABASE`, each part of which may be missing.
fn parse_address(address: &str) -> Option<BTreeMap<&'static str, String>> {
    let (authority, database) = address.split_once('/').unwrap_or((address, ""));
    let (credentials, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for server in servers.split(',') {
        let (host, port) =
            server.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((server, ""));
        if !port.is_empty() {
            port.parse::<u16>().ok()?;
        }
        hosts.push(host.trim_matches(['[', ']']));
        ports.push(port);
    }
    if database.contains('@') {
        return None;
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let database = database.trim_end_matches('/');
    let parts =
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    parts
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| Some((name, decode(text)?)))
        .collect()
}

fn unknown_parameter(name: &str, query: &str) -> String {
    // The name may be a piece of a password that was not percent-encoded.
    if query.contains('@') || query.contains("password=") {
        return SHAPE.to_owned();
    }
    format!(
        "the database URL's parameter `{name}` is unknown; it takes PostgreSQL's own, such as `sslmode`, \
         `sslrootcert`, `host` and `options`"
    )
}

/// The other words are those of MySQL's and JDBC's URLs.
fn ssl_mode(value: &str) -> Result<&'static str, String> {
    Ok(match plain(value).as_str() {
        "disable" | "disabled" | "false" => "disable",
        "allow" => "allow",
        "prefer" | "preferred" => "prefer",
        "require" | "required" | "true" => "require",
        "verifyca" => "verify-ca",
        "verifyfull" | "verifyidentity" => "verify-full",
        _ => {
            return Err(
                "`sslmode` is one of disable, allow, prefer, require, verify-ca and verify-full".to_owned()
            );
        }
    })
}

fn decode(text: &str) -> Option<String> {
    percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0')).map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_usual_form_names_its_database_and_hides_its_password() {
        for (typed, shown) in [
            ("me:hunter2@db/eyrie", "db/eyrie"),
            ("me:hunter@2@db:6432/eyrie/", "db:6432/eyrie"),
            ("me:hunter2@db", "db/me"),
            ("me:hunter2@[::1]:5433,[::2],c:1/eyrie", "[::1]:5433,[::2],c:1/eyrie"),
            ("/eyrie?host=/run/postgresql&port=5433", "%2Frun%2Fpostgresql:5433/eyrie"),
            ("%2Frun%2Fpostgresql/eyrie", "%2Frun%2Fpostgresql/eyrie"),
            ("/eyrie", "/eyrie"),
            ("db/x?options=-c%20search_path%3Done", "db/x?options=-csearch_path=one"),
            ("db?dbname=eyrie&user=me&password=hunter2", "db/eyrie"),
        ] {
            let url = PostgresUrl::parse(typed).unwrap();
            assert_eq!(url.to_string(), format!("postgres://{shown}"));
            assert!(!format!("{url:?}").contains("hunter"), "{url:?}");
        }
        assert_eq!(PostgresUrl::parse("me:a%2Fb+c%25@db/x").unwrap().get("password"), "a/b+c%");
    }

    #[test]
    fn each_usual_spelling_of_tls_means_what_its_author_meant() {
        for (query, mode) in [
            ("", ""),
            ("sslMode=Verify-Full", "verify-full"),
            ("ssl-mode=VERIFY_CA", "verify-ca"),
            ("ssl=true", "require"),
            ("sslrootcert=ca.pem", "require"),
            ("sslrootcert=system", "verify-full"),
        ] {
            assert_eq!(
                PostgresUrl::parse(&format!("db/eyrie?{query}")).unwrap().get("sslmode"),
                mode,
                "{query}"
            );
        }
    }

    #[cfg(feature = "postgres")]
    #[test]
    fn a_public_address_gets_verified_tls_unless_the_url_says_otherwise() {
        let is_verified =
            |rest: &str| PostgresUrl::parse(rest).unwrap().for_libpq("").expose().contains("verify-full");
        assert_eq!(
            ["192.0.2.1/x", "192.0.2.1/x?sslmode=disable", "10.0.0.1/x", "/x"].map(is_verified),
            [true, false, false, false]
        );
        assert!(is_verified("192.0.2.1/x?sslrootcert=ca.pem"));
    }

    #[test]
    fn mistakes_are_named_without_showing_a_secret() {
        for (typed, cause) in [
            ("me:hunter2@db/x?sslmdoe=require", "`sslmdoe`"),
            ("me:hunter2@db/x?sslmode=always", "verify-full"),
            ("me:hunter2/3@db/x", "percent-encoded"),
            ("me:12/hunter2@db/x", "percent-encoded"),
            ("me:12?hunter2@db/x?a=b", "percent-encoded"),
            ("me:hunter2#@db/x", "percent-encoded"),
            ("me:12?hunter2=x@db/x", "percent-encoded"),
            ("db/x?password=a&hunter2=b", "percent-encoded"),
            ("db", "DATABASE"),
        ] {
            let error = PostgresUrl::parse(typed).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
