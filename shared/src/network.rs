//! Telling addresses on the internet from those on this machine or a private network.

use std::net::{IpAddr, ToSocketAddrs};

/// Whether strangers may carry the traffic to any address of `host`. It blocks while the name is looked up.
pub fn is_public_host(host: &str) -> bool {
    let addresses = (host.trim_matches(['[', ']']), 0).to_socket_addrs();
    addresses.is_ok_and(|mut addresses| addresses.any(|address| is_public(address.ip())))
}

/// The unspecified address counts too, since a server that listens there does so on every address.
fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            // 100.64.0.0/10, which VPNs use.
            let is_shared = address.to_bits() >> 22 == 0x191;
            !(address.is_loopback() || address.is_private() || address.is_link_local() || is_shared)
        }
        IpAddr::V6(address) => {
            !(address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_on_the_internet_are_public() {
        for host in [
            "127.0.0.1",
            "10.1.2.3",
            "172.20.0.1",
            "192.168.1.1",
            "100.100.1.1",
            "[::1]",
            "fd00::1",
            "::ffff:10.0.0.1",
        ] {
            assert!(!is_public_host(host), "{host}");
        }
        for host in ["192.0.2.1", "100.128.0.1", "[2001:db8::1]", "0.0.0.0", "[::]"] {
            assert!(is_public_host(host), "{host}");
        }
    }
}
