//! A `mysql://` URL as people write it, turned into the one that Diesel reads.
//!
//! Diesel ignores a parameter that it does not know, so a misspelt one would connect without TLS.

use std::collections::BTreeMap;

use url::{Position, Url};

use crate::Secret;
use crate::db::dialect::location::plain;

/// A MySQL or MariaDB database. It prints without its credentials.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "mysql"), allow(dead_code, reason = "only that feature connects"))]
pub struct MysqlUrl {
    /// Without a query.
    base: Secret,
    /// The host, the port and the database, as they were written.
    shown: String,
    /// Under Diesel's names, and without `ssl_mode`.
    parameters: BTreeMap<&'static str, String>,
    host: String,
    tls: Tls,
    /// Whether the URL names a mode of TLS.
    states_tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tls {
    /// The URL does not say, so the client library decides.
    Unstated,
    Off,
    /// If the server offers it.
    Preferred,
    /// Never plain text. The certificate is checked against a CA if one is given, and its name is not.
    Required,
    /// The certificate must be for this host, and from a trusted CA.
    Verified,
}

impl MysqlUrl {
    /// `rest` is what follows `mysql://`.
    pub(in crate::db) fn parse(rest: &str) -> Result<Self, String> {
        let is_whole = |url: &Url| {
            url.path().len() > 1 && !url[Position::BeforePath..].contains('@') && url.fragment().is_none()
        };
        let mut url = Url::parse(&format!("mysql://{rest}")).ok().filter(is_whole).ok_or(
            "expected mysql://USER:PASSWORD@HOST:PORT/DATABASE, with any of `/?#@` in the password percent-encoded",
        )?;
        let (mut parameters, mut wishes) = (BTreeMap::new(), Vec::new());
        for (name, value) in url.query_pairs() {
            let diesels = match plain(&name).as_str() {
                "sslca" | "sslrootcert" => "ssl_ca",
                "sslcert" => "ssl_cert",
                "sslkey" => "ssl_key",
                "unixsocket" | "socket" => "unix_socket",
                "localinfile" => "local_infile",
                // It is what every connection uses.
                "charset" if plain(&value).starts_with("utf8") => continue,
                _ => {
                    wishes.extend(tls_wish(&name, &value)?);
                    continue;
                }
            };
            parameters.insert(diesels, value.into_owned());
        }
        if parameters.contains_key("ssl_cert") != parameters.contains_key("ssl_key") {
            return Err("a client's `ssl_cert` needs its `ssl_key`; the server's CA goes in `ssl_ca`".into());
        }
        let has_files = parameters.keys().any(|name| name.starts_with("ssl_"));
        let tls = [Tls::Verified, Tls::Required, Tls::Preferred].into_iter().find(|tls| wishes.contains(tls));
        let tls = match (tls, wishes.contains(&Tls::Off)) {
            (Some(_), true) => return Err("the database URL both asks for TLS and turns it off".into()),
            (Some(tls), false) => tls,
            (None, false) if has_files => Tls::Required,
            (None, true) => Tls::Off,
            (None, false) => Tls::Unstated,
        };
        parameters.retain(|name, _| tls != Tls::Off || !name.starts_with("ssl_"));

        let shown = url[Position::BeforeHost..Position::AfterPath].to_owned();
        // The client library takes the exact word `localhost` for its default socket, and ignores the port.
        if url.host_str() == Some("localhost")
            && url.port().is_some()
            && !parameters.contains_key("unix_socket")
        {
            url.set_host(Some("LOCALHOST")).map_err(|error| error.to_string())?;
        }
        Ok(Self {
            base: Secret::new(&url[..Position::AfterPath]),
            shown,
            parameters,
            host: url.host_str().unwrap_or_default().to_owned(),
            tls,
            states_tls: !wishes.is_empty(),
        })
    }

    /// A server on a public address gets verified TLS, unless the URL says otherwise.
    #[cfg(any(feature = "mysql", test))]
    pub(super) fn tls(&self) -> Tls {
        let is_exposed = || !self.parameters.contains_key("unix_socket") && crate::is_public_host(&self.host);
        if !self.states_tls && is_exposed() { Tls::Verified } else { self.tls }
    }

    /// The URL for Diesel, with this `ssl_mode`.
    #[cfg(feature = "mysql")]
    pub(super) fn for_diesel(&self, ssl_mode: Option<&str>) -> Secret {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        Secret::new(format!(
            "{}?{}",
            self.base.expose(),
            query
                .extend_pairs(&self.parameters)
                .extend_pairs(ssl_mode.map(|mode| ("ssl_mode", mode)))
                .finish()
        ))
    }

    /// The certificates and keys that it names.
    #[cfg(feature = "mysql")]
    pub(super) fn files(&self) -> impl Iterator<Item = &str> {
        self.parameters.iter().filter(|(name, _)| name.starts_with("ssl_")).map(|(_, path)| path.as_str())
    }
}

impl std::fmt::Display for MysqlUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "mysql://{}", self.shown)
    }
}

/// What a parameter of MySQL's, PostgreSQL's, Go's, JDBC's, Prisma's or PyMySQL's URLs asks of TLS.
fn tls_wish(name: &str, value: &str) -> Result<Option<Tls>, String> {
    let (key, word) = (plain(name), plain(value));
    let flag = match word.as_str() {
        "true" | "1" | "yes" | "on" => Some(true),
        "false" | "0" | "no" | "off" => Some(false),
        _ => None,
    };
    Ok(Some(match (key.as_str(), word.as_str(), flag) {
        // Diesel's own spelling has always checked the certificate, and must not become weaker.
        ("sslmode", "required", _) if name == "ssl_mode" => Tls::Verified,
        ("sslmode" | "tls" | "ssl", "disabled" | "disable", _) => Tls::Off,
        ("sslmode" | "tls" | "ssl", "preferred" | "prefer" | "allow", _) => Tls::Preferred,
        ("sslmode" | "tls" | "ssl", "required" | "require" | "skipverify", _) => Tls::Required,
        // The client library cannot check a CA strictly without checking the name too.
        ("sslmode" | "tls" | "ssl", "verifyca" | "verifyidentity" | "verifyfull", _) => Tls::Verified,
        ("tls" | "ssl" | "usessl", _, Some(false)) | ("ssldisabled", _, Some(true)) => Tls::Off,
        ("usessl" | "requiressl", _, Some(true)) | ("sslaccept", "acceptinvalidcerts", _) => Tls::Required,
        (
            "tls"
            | "ssl"
            | "sslverifycert"
            | "sslverifyidentity"
            | "sslverifyservercert"
            | "verifyservercertificate",
            _,
            Some(true),
        )
        | ("sslaccept", "strict", _) => Tls::Verified,
        (
            "ssldisabled"
            | "requiressl"
            | "sslverifycert"
            | "sslverifyidentity"
            | "sslverifyservercert"
            | "verifyservercertificate",
            _,
            Some(false),
        ) => {
            return Ok(None);
        }
        // The value is left out: an unknown parameter may be a password.
        _ => {
            return Err(format!(
                "the database URL's parameter `{name}` is unknown, or has an unknown value; it takes `ssl-mode` \
                 (DISABLED, PREFERRED, REQUIRED or VERIFY_IDENTITY), `ssl-ca`, `ssl-cert`, `ssl-key` and `unix_socket`"
            ));
        }
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> Result<MysqlUrl, String> {
        MysqlUrl::parse(&format!("me:hunter2@db/eyrie?{query}"))
    }

    #[test]
    fn each_usual_spelling_means_what_its_author_meant() {
        for (tls, queries) in [
            (Tls::Unstated, "charset=utf8mb4"),
            (Tls::Off, "ssl-mode=DISABLED sslmode=disable tls=false useSSL=false ssl_mode=disabled&ssl_ca=a"),
            (Tls::Preferred, "ssl-mode=PREFERRED sslmode=prefer tls=preferred"),
            (
                Tls::Required,
                "ssl-mode=REQUIRED sslmode=require tls=skip-verify ssl_ca=a useSSL=true&verifyServerCertificate=false",
            ),
            (
                Tls::Verified,
                "ssl-mode=VERIFY_IDENTITY sslMode=VERIFY_CA sslmode=verify-full tls=true ssl_mode=required sslaccept=strict",
            ),
            (Tls::Verified, "useSSL=true&verifyServerCertificate=true"),
        ] {
            queries.split(' ').for_each(|query| assert_eq!(parse(query).unwrap().tls, tls, "{query}"));
        }
    }

    #[test]
    fn a_public_address_gets_verified_tls_unless_the_url_says_otherwise() {
        let tls = |rest: &str| MysqlUrl::parse(rest).unwrap().tls();
        assert_eq!(
            ["192.0.2.1/x", "192.0.2.1/x?tls=false", "10.0.0.1/x"].map(tls),
            [Tls::Verified, Tls::Off, Tls::Unstated]
        );
        assert_eq!(["192.0.2.1/x?ssl-ca=a", "10.0.0.1/x?ssl-ca=a"].map(tls), [Tls::Verified, Tls::Required]);
    }

    #[test]
    fn what_is_unknown_or_contradictory_is_refused_without_showing_a_secret() {
        for (query, cause) in [
            ("ssl-mdoe=REQUIRED", "`ssl-mdoe`"),
            ("tls=custom", "`tls`"),
            ("password=hunter2", "`password`"),
            ("tls=true&ssl-mode=DISABLED", "both"),
            ("sslcert=ca.pem", "`ssl_ca`"),
        ] {
            let error = parse(query).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
