use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Deserializer};

use super::Dialect;
use super::mysql::MysqlUrl;
use super::postgres::PostgresUrl;

/// Where a database is. It prints without its password.
#[derive(Clone, Debug)]
pub enum DatabaseUrl {
    Sqlite(PathBuf),
    Mysql(MysqlUrl),
    Postgres(PostgresUrl),
}

impl DatabaseUrl {
    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Mysql(_) => Dialect::Mysql,
            Self::Postgres(_) => Dialect::Postgres,
        }
    }

    /// Its file, unless it is on a server.
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Mysql(_) | Self::Postgres(_) => None,
        }
    }

    /// Makes a relative SQLite path start at `folder`.
    pub fn anchor(&mut self, folder: &Path) {
        if let Self::Sqlite(path) = self {
            *path = folder.join(&*path);
        }
    }

    /// Whether the two are plainly one database. Two names of one server count as two.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Sqlite(one), Self::Sqlite(other)) => {
                one == other
                    || one
                        .canonicalize()
                        .is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
            }
            (Self::Postgres(one), Self::Postgres(two)) if !one.has_same_role(two) => false,
            _ => self.to_string() == other.to_string(),
        }
    }
}

impl FromStr for DatabaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "sqlite" if rest.is_empty() || rest == ":memory:" => {
                Err("a SQLite store needs a file, as in sqlite://eyrie.db".to_owned())
            }
            "sqlite" => Ok(Self::Sqlite(rest.into())),
            "mysql" | "mariadb" if !cfg!(feature = "mysql") => {
                Err("this build has no MySQL or MariaDB support: install their client library \
                 (Debian: libmariadb-dev-compat) and build with `cargo build --release --features mysql`"
                    .to_owned())
            }
            "mysql" | "mariadb" => MysqlUrl::parse(rest).map(Self::Mysql),
            "postgres" | "postgresql" if !cfg!(feature = "postgres") => {
                Err("this build has no PostgreSQL support: install its client library (Debian: libpq-dev) \
                 and build with `cargo build --release --features postgres`"
                    .to_owned())
            }
            "postgres" | "postgresql" => PostgresUrl::parse(rest).map(Self::Postgres),
            _ => Err("a database URL starts with sqlite://, postgres:// or mysql://".to_owned()),
        }
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            Self::Mysql(url) => url.fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for DatabaseUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// `ssl-mode`, `ssl_mode` and `sslMode` are one word.
pub(super) fn plain(word: &str) -> String {
    word.trim().to_ascii_lowercase().replace(['-', '_'], "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mysql_url_hides_its_password_or_says_how_to_get_the_feature() {
        let parsed = "mysql://me:hunter2@db:3306/eyrie".parse::<DatabaseUrl>();
        let shown = format!("{parsed:?}");
        assert!(!shown.contains("hunter2"), "{shown}");
        if cfg!(feature = "mysql") {
            assert_eq!(parsed.unwrap().to_string(), "mysql://db:3306/eyrie");
        } else {
            assert!(shown.contains("--features mysql"), "{shown}");
        }
    }

    #[test]
    fn only_relative_paths_are_anchored() {
        for (typed, expected) in
            [("sqlite://a.db", "sqlite:///etc/a.db"), ("sqlite:///var/a.db", "sqlite:///var/a.db")]
        {
            let mut url: DatabaseUrl = typed.parse().unwrap();
            url.anchor(Path::new("/etc"));
            assert_eq!(url.to_string(), expected);
        }
    }
}
