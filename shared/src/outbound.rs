//! HTTP requests that we make.

use std::error::Error;
use std::time::Duration;

use reqwest::{ClientBuilder, NoProxy, Proxy};
use url::Url;

/// Below the servers' idle timeout, so that we never write to a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// An HTTP client that follows no redirect, since each request carries credentials that are
/// meant for one address. Every request must set its own timeout.
pub fn client() -> reqwest::Result<reqwest::Client> {
    // `HTTPS_PROXY` alone is followed: any other proxy would see our plain HTTP, and be asked for
    // loopback addresses that are not its own.
    let proxy = ["HTTPS_PROXY", "https_proxy"].into_iter().find_map(|name| std::env::var(name).ok());
    let proxy = proxy.and_then(|url| Proxy::https(url).ok()).map(|proxy| proxy.no_proxy(NoProxy::from_env()));
    let builder = || {
        (proxy.iter().cloned().fold(reqwest::Client::builder().no_proxy(), ClientBuilder::proxy))
            .user_agent(concat!("eyrie/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(3))
            .pool_idle_timeout(IDLE_TIMEOUT)
    };
    // A machine with no CA certificates can still speak plain HTTP on a private network.
    builder().build().or_else(|_| builder().tls_certs_only([]).build())
}

/// A client for the address that this machine's own server listens on, which its certificate does not name.
/// The caller must verify each reply in another way.
pub fn client_for_own_port() -> reqwest::Result<reqwest::Client> {
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.tls_certs_only([]).tls_danger_accept_invalid_certs(true).pool_idle_timeout(IDLE_TIMEOUT).build()
}

/// Parses the address of an outside service that secrets or keys travel to or from.
pub fn confidential_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text.trim()).map_err(|error| format!("{text:?} is not a URL: {error}"))?;
    if crate::base_url::is_confidential(&url) {
        Ok(url)
    } else {
        Err(format!("{text:?} must use https; plain http is for loopback addresses only"))
    }
}

/// Reads a reply's body, unless it is larger than `limit`.
pub async fn read_limited(mut reply: reqwest::Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = reply.chunk().await.map_err(|error| describe(&error))? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the reply is larger than {limit} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The root cause of a failed request. It leaves out the URL, whose query may hold a secret.
pub fn describe(error: &reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".to_owned();
    }
    let root = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    let cause = root.map_or_else(|| "the request failed".to_owned(), ToString::to_string);
    if cause.contains("UnknownIssuer") {
        cause + "; name a private CA's certificate in SSL_CERT_FILE"
    } else {
        cause
    }
}
