//! Where a new server listens, as `init` and `join` work it out from its public URL.

use std::net::SocketAddr;

use eyrie_shared::BaseUrl;

pub const BEHIND_PROXY: &str = "\n# Believe the proxy on this machine about each client's address.\n[http]\ntrusted_proxies = [\"127.0.0.1\"]\n";

pub fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim().to_lowercase().replace("localhost:", "127.0.0.1:");
    text.parse().map_err(|_| "expected an IP address and a port, such as 0.0.0.0:8000 or [::]:8000")
}

/// Where the server is, for clients and on this machine.
pub struct Addresses {
    pub public_url: BaseUrl,
    pub interface: String,
    pub port: u16,
    /// Whether clients reach the port itself, and no proxy.
    pub direct: bool,
}

impl Addresses {
    /// `usual_port` is the one to listen on behind a proxy.
    pub fn new(public_url: BaseUrl, listen: Option<SocketAddr>, usual_port: u16) -> Self {
        // With a port of its own and no TLS, the address is ours to listen on. Otherwise a proxy has it.
        let direct = !public_url.is_https() && public_url.port() != 80 && public_url.prefix().is_empty();
        let (interface, port) = match (listen, public_url.host()) {
            (Some(SocketAddr::V6(listen)), _) => (format!("[{}]", listen.ip()), listen.port()),
            (Some(listen), _) => (listen.ip().to_string(), listen.port()),
            _ if !direct => ("127.0.0.1".to_owned(), usual_port),
            (_, "localhost") => ("127.0.0.1".to_owned(), public_url.port()),
            (_, host) if public_url.is_confidential() => (host.to_owned(), public_url.port()),
            _ => ("0.0.0.0".to_owned(), public_url.port()),
        };
        Self { public_url, interface, port, direct }
    }
}
