//! Rate limits, and finding the address that a request really comes from.

use std::convert::Infallible;
use std::fmt;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use axum::Router;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::{self, Next};
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use ipnet::IpNet;

use super::{ApiError, Limits, Location};
use crate::nonzero;

/// Idle keys are forgotten after this many checks, which bounds the memory that strangers can take.
const CHECKS_BETWEEN_SWEEPS: u32 = 16_384;

/// Requests a second for each key, with a second's worth allowed at once.
pub struct RateLimit<K: Clone + Hash + Eq> {
    limiter: DefaultKeyedRateLimiter<K>,
    checks: AtomicU32,
}

impl<K: Clone + Hash + Eq> RateLimit<K> {
    pub fn new(rate: NonZeroU32) -> Self {
        // The limiter counts in whole nanoseconds.
        let rate = rate.min(nonzero!(100_000_000));
        Self { limiter: RateLimiter::keyed(Quota::per_second(rate)), checks: AtomicU32::new(1) }
    }

    pub fn check(&self, key: &K) -> Result<(), ApiError> {
        if self.checks.fetch_add(1, Relaxed).is_multiple_of(CHECKS_BETWEEN_SWEEPS) {
            self.limiter.retain_recent();
        }
        let refusal = |_| {
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, "rate-limited", "too many requests; slow down")
                .at(Location::Url, "")
        };
        self.limiter.check_key(key).map_err(refusal)
    }
}

/// Who a request counts against. An IPv6 customer has a whole /64, so that is one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
pub struct ClientAddress(IpAddr);

/// Requests that came through no listener of ours all count as one client.
impl<S: Sync> FromRequestParts<S> for ClientAddress {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().copied().unwrap_or(Self(Ipv4Addr::UNSPECIFIED.into())))
    }
}

impl ClientAddress {
    /// Each trusted proxy vouches for the address before it, and for no more than that.
    pub(super) fn of(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let mut hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
        let mut address = peer.to_canonical();
        while trusted.iter().any(|proxies| proxies.contains(&address))
            && let Some(Ok(earlier)) = hops.next().map(|hop| hop.trim().parse::<IpAddr>())
        {
            address = earlier.to_canonical();
        }
        address.into()
    }
}

impl fmt::Display for ClientAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<IpAddr> for ClientAddress {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            v4 => v4,
        })
    }
}

/// Puts `anonymous_rate` in front of routes that need no credentials.
pub fn limit_anonymous<S: Clone + Send + Sync + 'static>(routes: Router<S>, limits: &Limits) -> Router<S> {
    let guard = async |State(limit): State<Arc<RateLimit<ClientAddress>>>, request: Request, next: Next| {
        request.extensions().get().map(|address| limit.check(address)).transpose()?;
        Ok::<_, ApiError>(next.run(request).await)
    };
    routes.route_layer(middleware::from_fn_with_state(Arc::new(RateLimit::new(limits.anonymous_rate)), guard))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forwarded_address_counts_only_from_a_trusted_proxy() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        for [peer, forwarded, expected] in [
            ["192.0.2.1", "192.0.2.9", "192.0.2.1"],
            ["10.0.0.1", "192.0.2.8, 192.0.2.9, 10.0.0.2", "192.0.2.9"],
            ["::ffff:10.0.0.1", "2001:db8::1:2:3:4", "2001:db8::"],
            ["10.0.0.1", "192.0.2.9, junk", "10.0.0.1"],
        ] {
            let headers =
                HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), forwarded.parse().unwrap())]);
            assert_eq!(
                ClientAddress::of(peer.parse().unwrap(), &headers, &trusted).0,
                expected.parse::<IpAddr>().unwrap()
            );
        }
    }
}
