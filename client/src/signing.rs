//! One signed exchange with a node.

use std::time::{Duration, UNIX_EPOCH};

use eyrie_shared::hawk::{Artifacts, Outgoing, payload_hash};
use hawk::{Credentials, Key, PayloadHasher, RequestBuilder, SHA256};
use reqwest::header::AUTHORIZATION;
use url::Url;

use crate::{Error, Reply, Request, Token};

const LONGEST_WAIT: u64 = 60;

/// Signs `request` as of `seconds`, sends it, and tells whether the node signed the reply.
pub(crate) async fn exchange(
    http: &reqwest::Client,
    token: &Token,
    request: &Request,
    seconds: i64,
    timeout: Duration,
) -> Result<(Reply, bool), Error> {
    let url = Url::parse(&format!("{}{}", token.api_endpoint(), request.path)).map_err(Error::invalid)?;
    // The node holds such a request for that long.
    let wait =
        url.query_pairs().find(|(name, _)| name == "wait").and_then(|(_, seconds)| seconds.parse().ok());
    let timeout = timeout.saturating_add(Duration::from_secs(wait.unwrap_or(0).min(LONGEST_WAIT)));
    let signing = Outgoing::new(&request.method, &url, seconds.max(0));
    let artifacts = signing.artifacts();
    let authorization = authorization(token, request, &artifacts, seconds).map_err(Error::invalid)?;

    let mut outgoing = http.request(request.method.parse().map_err(Error::invalid)?, url.clone());
    for (name, value) in &request.headers {
        outgoing = outgoing.header(name, value);
    }
    let reply =
        Reply::to(outgoing.header(AUTHORIZATION, authorization).body(request.body.clone()), timeout).await?;

    // Checked with our own parser: the `hawk` crate's panics on some input.
    let hash = payload_hash(reply.header("content-type").unwrap_or_default().as_bytes(), reply.body());
    let signed = reply
        .header("server-authorization")
        .is_some_and(|header| artifacts.verifies_reply(&token.key, header, &hash));
    Ok((reply, signed))
}

fn authorization(
    token: &Token,
    request: &Request,
    artifacts: &Artifacts,
    seconds: i64,
) -> hawk::Result<String> {
    let credentials = Credentials { id: token.id().to_owned(), key: Key::new(token.key(), SHA256)? };
    // The crate hashes the content type as it is given.
    let content_type =
        request.header_value("content-type").and_then(|value| value.split(';').next()).unwrap_or_default();
    // An empty body is hashed too, so that none can be added on the way.
    let hash = PayloadHasher::hash(content_type.trim().to_ascii_lowercase(), SHA256, &request.body)?;
    let time = UNIX_EPOCH + Duration::from_secs(seconds.max(0).unsigned_abs());
    let header = RequestBuilder::new(artifacts.method, artifacts.host, artifacts.port, artifacts.resource)
        .hash(&hash[..])
        .request()
        .make_header_full(&credentials, time, artifacts.nonce)?;
    Ok(format!("Hawk {header}"))
}
