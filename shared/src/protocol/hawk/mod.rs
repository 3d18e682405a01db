//! Hawk 1.1 with SHA-256: the header, and what each MAC covers.

mod header;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::Mac;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub use header::{Header, HeaderError, attributes};

use crate::{Secret, keys, random_hex};

/// How far a request's timestamp may be from the server's clock, either way.
pub const MAX_SKEW_SECONDS: i64 = 60;

/// The facts of one request that its MAC, and its reply's, cover.
#[derive(Clone, Copy)]
pub struct Artifacts<'a> {
    /// Upper case.
    pub method: &'a str,
    /// Lower case.
    pub host: &'a str,
    pub port: u16,
    /// The path and the query, as sent.
    pub resource: &'a str,
    pub ts: &'a str,
    pub nonce: &'a str,
    pub app: Option<&'a str>,
    pub dlg: Option<&'a str>,
}

impl Artifacts<'_> {
    pub fn request_mac(&self, key: &Secret, hash: Option<&str>, ext: Option<&str>) -> String {
        self.mac("hawk.1.header", key, hash, ext)
    }

    /// The value of `Authorization`, for a request with no `ext`, `app` or `dlg`.
    pub fn authorization(&self, id: &str, key: &Secret, hash: Option<&str>) -> String {
        let (Self { ts, nonce, .. }, mac) = (self, self.request_mac(key, hash, None));
        let hash = hash.map(|hash| format!(r#"hash="{hash}", "#)).unwrap_or_default();
        format!(r#"Hawk id="{id}", ts="{ts}", nonce="{nonce}", {hash}mac="{mac}""#)
    }

    /// The value of `Server-Authorization` for a reply whose body has `hash`.
    pub fn server_authorization(&self, key: &Secret, hash: Option<&str>) -> String {
        let mac = self.mac("hawk.1.response", key, hash, None);
        match hash {
            Some(hash) => [r#"Hawk mac=""#, &mac, r#"", hash=""#, hash, r#"""#].concat(),
            None => [r#"Hawk mac=""#, &mac, r#"""#].concat(),
        }
    }

    /// Whether `header`, a reply's `Server-Authorization`, vouches for a body with `hash`.
    pub fn verifies_reply(&self, key: &Secret, header: &str, hash: &str) -> bool {
        let Ok([Some(mac), _, ext]) = attributes(header, ["mac", "hash", "ext"]) else {
            return false;
        };
        same(&mac, &self.mac("hawk.1.response", key, Some(hash), ext.as_deref()))
    }

    fn mac(&self, kind: &str, key: &Secret, hash: Option<&str>, ext: Option<&str>) -> String {
        let port = self.port.to_string();
        let ext = ext.map(|ext| ext.replace('\\', r"\\").replace('\n', r"\n")).unwrap_or_default();
        let hash = hash.unwrap_or_default();
        let Self { ts, nonce, method, resource, host, .. } = *self;
        let delegation = self.app.map(|app| [app, self.dlg.unwrap_or_default()]);
        let lines = [kind, ts, nonce, method, resource, host, &port, hash, &ext];
        mac_of_lines(key, lines.into_iter().chain(delegation.into_iter().flatten()))
    }
}

/// One server's signed request to another: a fresh nonce, and the means to check the reply.
pub struct Outgoing<'a> {
    method: &'a str,
    url: &'a url::Url,
    ts: String,
    nonce: String,
}

impl<'a> Outgoing<'a> {
    pub fn new(method: &'a str, url: &'a url::Url, seconds: i64) -> Self {
        Self { method, url, ts: seconds.to_string(), nonce: random_hex::<8>() }
    }

    pub fn artifacts(&self) -> Artifacts<'_> {
        Artifacts {
            method: self.method,
            host: self.url.host_str().unwrap_or_default(),
            port: self.url.port_or_known_default().unwrap_or(80),
            resource: &self.url[url::Position::BeforePath..url::Position::AfterQuery],
            ts: &self.ts,
            nonce: &self.nonce,
            app: None,
            dlg: None,
        }
    }

    /// The value of `Authorization`.
    pub fn authorization(&self, id: &str, key: &Secret, hash: Option<&str>) -> String {
        self.artifacts().authorization(id, key, hash)
    }
}

/// The hash of a body. `content_type` is the header as sent, or empty.
pub fn payload_hash(content_type: &[u8], body: &[u8]) -> String {
    finish_payload_hash(start_payload_hash(content_type).chain_update(body))
}

/// Like [`payload_hash`], for a body that is too large to hold in memory.
pub fn payload_hash_of_stream(
    content_type: &[u8],
    mut body: impl std::io::BufRead,
) -> std::io::Result<String> {
    let mut digest = start_payload_hash(content_type);
    while let bytes @ [_, ..] = body.fill_buf()? {
        digest.update(bytes);
        let length = bytes.len();
        body.consume(length);
    }
    Ok(finish_payload_hash(digest))
}

fn start_payload_hash(content_type: &[u8]) -> Sha256 {
    let media_type = content_type.split(|&byte| byte == b';').next().unwrap_or_default();
    Sha256::new()
        .chain_update(b"hawk.1.payload\n")
        .chain_update(media_type.trim_ascii().to_ascii_lowercase())
        .chain_update(b"\n")
}

fn finish_payload_hash(digest: Sha256) -> String {
    STANDARD.encode(digest.chain_update(b"\n").finalize())
}

/// The `WWW-Authenticate` value that tells a client the time, under that client's key.
pub fn stale_challenge(key: &Secret, seconds: i64) -> String {
    let tsm = mac_of_lines(key, ["hawk.1.ts", &seconds.to_string()]);
    format!(r#"Hawk ts="{seconds}", tsm="{tsm}", error="Stale timestamp""#)
}

/// The server's time in a challenge, if its `tsm` holds.
pub fn challenge_time(key: &Secret, challenge: &str) -> Option<i64> {
    let [ts, tsm, _] = attributes(challenge, ["ts", "tsm", "error"]).ok()?;
    let ts = ts?;
    same(&tsm?, &mac_of_lines(key, ["hawk.1.ts", &ts])).then(|| ts.parse().ok())?
}

/// Compares MACs or hashes in constant time.
pub fn same(a: &str, b: &str) -> bool {
    a.as_bytes().ct_eq(b.as_bytes()).into()
}

fn mac_of_lines<'a>(key: &Secret, lines: impl IntoIterator<Item = &'a str>) -> String {
    let mut mac = keys::hmac(key.expose().as_bytes());
    for line in lines {
        mac.update(line.as_bytes());
        mac.update(b"\n");
    }
    STANDARD.encode(mac.finalize().into_bytes())
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const KEY: &str = "werxhqb98rpaxn39848xrunpaw3489ruxnpa98w4rxn";
    const PUBLISHED: Artifacts = Artifacts {
        method: "GET",
        host: "example.com",
        port: 8000,
        resource: "/resource/1?b=1&a=2",
        ts: "1353832234",
        nonce: "j4h3g2",
        app: None,
        dlg: None,
    };

    #[test]
    fn published_vectors() {
        let (key, ext) = (Secret::new(KEY), Some("some-app-ext-data"));
        let get = PUBLISHED.request_mac(&key, None, ext);
        assert_eq!(get, "6R4rV5iE+NPoym+WwjeHzjAGXUtLNIxmo1vpMofpLAE=");
        let hash = payload_hash(b"text/plain", b"Thank you for flying Hawk");
        assert_eq!(hash, "Yi9LfIIFRtBEPt74PVmbTF/xVAwPn7ub15ePICfgnuY=");
        assert_eq!(payload_hash(b" Text/Plain ; charset=utf-8", b"Thank you for flying Hawk"), hash);
        let post = Artifacts { method: "POST", ..PUBLISHED }.request_mac(&key, Some(&hash), ext);
        assert_eq!(post, "aSe1DERmZuRl3pI36/9BdZmnErTw3sNzOOAUlfeKjVw=");
    }

    #[test]
    fn app_and_dlg_are_covered() {
        let mac = |app, dlg| Artifacts { app, dlg, ..PUBLISHED }.request_mac(&Secret::new(KEY), None, None);
        assert_ne!(mac(None, None), mac(Some("a"), None));
        assert_ne!(mac(Some("a"), None), mac(Some("a"), Some("d")));
    }

    #[test]
    fn a_challenge_counts_only_under_its_key() {
        let key = Secret::new(KEY);
        let challenge = stale_challenge(&key, 1_700_000_000);
        assert_eq!(challenge_time(&key, &challenge), Some(1_700_000_000));
        assert_eq!(challenge_time(&Secret::new("other"), &challenge), None);
        assert_eq!(challenge_time(&key, &challenge.replace("1700000000", "1700000001")), None);
    }

    #[test]
    fn agrees_with_the_hawk_crate_on_random_requests() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut text = |alphabet: &[u8]| -> String {
            let length = rng.random_range(1..40);
            (0..length).map(|_| char::from(alphabet[rng.random_range(0..alphabet.len())])).collect()
        };
        for _ in 0..500 {
            let (secret, body) = (text(b"abcXYZ019-_="), text(b"{}\"a:1, \n"));
            let (resource, ext) = (format!("/{}", text(b"ab/%2F?&=+")), text(b"a =,;{}'"));
            let key = hawk::Key::new(secret.as_bytes(), hawk::SHA256).unwrap();
            let credentials = hawk::Credentials { id: text(b"abc-_="), key };
            let their_hash = hawk::PayloadHasher::hash("a/b", hawk::SHA256, &body).unwrap();
            let request = hawk::RequestBuilder::new("PUT", "h", 443, &resource)
                .hash(&their_hash[..])
                .ext(&ext[..])
                .request();
            let signed = request.make_header(&credentials).unwrap();

            let sent = format!("Hawk {signed}");
            let header = Header::parse(&sent).unwrap();
            let (key, hash) = (Secret::new(secret), payload_hash(b"a/b", body.as_bytes()));
            let artifacts = header.artifacts("PUT", "h", 443, &resource);
            assert_eq!(header.hash.as_deref(), Some(&hash[..]));
            assert_eq!(header.mac, artifacts.request_mac(&key, Some(&hash), header.ext.as_deref()));

            let ours = artifacts.server_authorization(&key, Some(&hash));
            let reply = request.make_response_builder(&signed).hash(&their_hash[..]).response();
            assert!(reply.validate_header(&ours["Hawk ".len()..].parse().unwrap(), &credentials.key));
            assert!(artifacts.verifies_reply(&key, &ours, &hash));
            assert!(!artifacts.verifies_reply(&key, &ours, &payload_hash(b"a/b", b"other")));
        }
    }
}
