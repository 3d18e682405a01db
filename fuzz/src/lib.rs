//! Fuzz targets for the parsers that Eyrie wrote. Each panics on input that shows a fault.
//!
//! `fuzz/run` drives them with libFuzzer. The test here gives each a quick, seeded shaking.

use axum::http::{HeaderMap, HeaderValue};
use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};
use eyrie_shared::token::{self, TokenKey};
use eyrie_shared::{Secret, hawk};
use eyrie_tokenserver::fuzzing;

/// A name, the target, and an input to start from.
pub type Target = (&'static str, fn(&str), &'static str);

pub const TARGETS: [Target; 7] = [
    (
        "hawk",
        hawk_header,
        r#"Hawk id="i", ts="12.5", nonce="n", hash="h", ext="a\"b\\", mac="m", app="p", dlg="d""#,
    ),
    ("token", token, r#"{"uid":1,"node":"http://n","expires":2e9,"salt":"ab","epoch":3,"device":"d"}"#),
    ("key-id", key_id, "1234-qqo aaaa"),
    (
        "browserid",
        browserid,
        r#"{"alg":"RS256"}|{"exp":1,"fxa-generation":2,"public-key":{"algorithm":"RS","n":"3233","e":"17"}}"#,
    ),
    (
        "sync-body",
        sync_body,
        r#"[{"id":"a b","payload":"{\"IV\":\"\u00e9\"}","sortindex":-7,"ttl":9},{"id":"c"}]"#,
    ),
    (
        "sync-query",
        sync_query,
        "full&ids=a,b%20c&newer=1.25&older=9&sort=index&limit=2&offset=MTIgYQ&batch=12&commit=true",
    ),
    ("records-cursor", records_cursor, "a:12:34:slot:1"),
];

/// What the parser accepts, it reads the same when that is written out again.
fn hawk_header(text: &str) {
    let _ = hawk::challenge_time(&Secret::new("key"), text);
    let Ok(header) = hawk::Header::parse(text) else { return };
    let quoted = |value: &str| value.replace('\\', r"\\").replace('"', r#"\""#);
    let again = format!(
        r#"Hawk id="{}",ts="{}",nonce="{}",mac="m""#,
        quoted(&header.id),
        header.ts,
        quoted(&header.nonce)
    );
    let same = |other: hawk::Header| {
        (other.id, other.seconds, other.nonce) == (header.id.clone(), header.seconds, header.nonce.clone())
    };
    assert!(header.seconds >= 0 && hawk::Header::parse(&again).is_ok_and(same));
}

/// Nothing opens without the key, and with it any payload opens or is refused cleanly.
fn token(text: &str) {
    let keys = [TokenKey::new(Secret::new("key"))];
    assert!(token::open(&keys, text).is_err() && token::open(&keys, &URL_SAFE.encode(text)).is_err());
    let _ = token::open(&keys, &keys[0].sign(text.into(), "").id);
}

fn key_id(text: &str) {
    let mut headers = HeaderMap::new();
    for (name, value) in ["x-keyid", "x-client-state"].into_iter().zip(text.splitn(2, ' ')) {
        headers.extend(
            HeaderValue::from_bytes(value.as_bytes())
                .map(|value| (axum::http::HeaderName::from_static(name), value)),
        );
    }
    if let Some((_, state)) = fuzzing::key_id(&headers) {
        assert!(state.len() <= 32 && state.bytes().all(|byte| byte.is_ascii_hexdigit()));
    }
}

/// The input is also tried as the JSON inside, which mutated base64 would seldom reach.
fn browserid(text: &str) {
    let (header, claims) = text.split_once('|').unwrap_or_default();
    let part = format!("{}.{}.AQ", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(claims));
    let _ = (fuzzing::browserid(text), fuzzing::browserid(&format!("{part}~{part}")));
}

fn sync_body(text: &str) {
    assert!(eyrie_sync::fuzzing::sync_body(text.as_bytes()));
}

/// The input is also tried as the text inside an offset, which mutated base64 would seldom reach.
fn sync_query(text: &str) {
    assert!(
        eyrie_sync::fuzzing::sync_query(text)
            && eyrie_sync::fuzzing::sync_query(&format!("offset={}", URL_SAFE_NO_PAD.encode(text)))
    );
}

fn records_cursor(text: &str) {
    assert!(
        eyrie_records::records_cursor(text.as_bytes()).is_none_or(|version| (0..1 << 53).contains(&version))
    );
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn each_target_survives_seeded_mutations() {
        let mut rng = StdRng::seed_from_u64(5);
        for (_, target, seed) in super::TARGETS {
            for _ in 0..5000 {
                let mut input = seed.as_bytes().to_vec();
                for _ in 0..rng.random_range(0..4) {
                    let at = rng.random_range(0..input.len());
                    match rng.random_range(0..3) {
                        0 => input[at] = rng.random(),
                        1 => input.insert(at, input[rng.random_range(0..input.len())]),
                        _ => _ = input.remove(at),
                    }
                }
                target(&String::from_utf8_lossy(&input));
            }
        }
    }
}
