//! A lenient form of Hawk, for clients that we do not write: no payload hash, any clock, and no signed reply.

use axum::body::{Body, Bytes, HttpBody};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, Uri, header};
use eyrie_shared::hawk::{self, Header, HeaderError};
use eyrie_shared::http::{ApiError, Loan};
use eyrie_shared::token::Claims;
use eyrie_shared::{BaseUrl, Secret};

use super::nonces::Bound;
use super::tokens::Token;
use super::verifier::{check_hash, invalid, spellings, wrong_mac};
use super::{Nonce, User, Verifier};
use crate::error::refusal;

/// What a lenient node must know of its service.
#[derive(Clone, Copy)]
pub struct Leniency {
    /// The path before each uid.
    pub users_path: &'static str,
    /// The one path after the uid and its slash that an expired token may read.
    pub path_for_expired_tokens: &'static str,
}

/// A request that has passed every check.
pub(super) struct Checked {
    pub user: User,
    pub body: Bytes,
    pub loan: Option<Loan>,
}

impl Verifier {
    /// `uri` is the whole one, and that in `parts` is without the node's prefix.
    pub(super) async fn check_leniently(
        &self,
        leniency: Leniency,
        parts: &Parts,
        uri: &Uri,
        body: Body,
    ) -> Result<Checked, ApiError> {
        let authorization = parts
            .headers
            .get(header::AUTHORIZATION)
            .ok_or_else(|| invalid("the Authorization header is missing"))?;
        let header = authorization
            .to_str()
            .map_err(|_| HeaderError::Syntax)
            .and_then(Header::parse)
            .map_err(invalid)?;
        let Token { claims, hawk_key } = &*self.open_token(&header.id)?;
        self.check_mac_for_any_address(&header, hawk_key, claims, parts, uri)?;

        let below = parts.uri.path().strip_prefix(leniency.users_path).unwrap_or_default();
        let (uid, path) = below.split_once('/').unwrap_or((below, ""));
        if uid.parse() != Ok(claims.uid) {
            return Err(invalid("the token is for another uid"));
        }
        let is_write = parts.method != Method::GET;
        let is_live = || match claims.expires > self.clock.seconds() {
            false if is_write || path != leniency.path_for_expired_tokens => {
                Err(refusal("expired-token", "the token has expired; fetch a new one"))
            }
            is_live => Ok(is_live),
        };
        is_live()?;
        let predates_confirmation = self.check_shard(claims).await?;
        let loan = self.make_room(claims.uid, &parts.method, body.size_hint().upper()).await?;
        let body = self.limits.read_body(body).await?;
        header.hash.as_deref().map(|hash| check_hash(hash, &parts.headers, &body)).transpose()?;
        // A slow body may have outlasted the token, and with it the memory of its nonces.
        let entry = is_live()?.then(|| Nonce::new(&header.id, header.seconds, &header.nonce, claims.expires));
        if let Some(entry) = entry {
            self.nonces.claim(entry, Bound::Token(claims.uid)).await?;
        }
        self.rate.check(&claims.uid)?;
        if is_write {
            self.nonces.date_write().await?;
        }
        Ok(Checked {
            user: User::new(claims, predates_confirmation, Some(&header), entry.filter(|_| is_write)),
            body,
            loan,
        })
    }

    /// A client signs the URL that its token names, so that comes first and no proxy can break the MAC.
    /// The others are for tokens that were made by hand.
    fn check_mac_for_any_address(
        &self,
        header: &Header,
        key: &Secret,
        claims: &Claims,
        parts: &Parts,
        uri: &Uri,
    ) -> Result<(), ApiError> {
        let method = parts.method.as_str();
        let is_signed_for = |url: &BaseUrl| {
            spellings(url, uri).any(|(host, resource)| {
                let artifacts = header.artifacts(method, host, url.port(), &resource);
                hawk::same(
                    &header.mac,
                    &artifacts.request_mac(key, header.hash.as_deref(), header.ext.as_deref()),
                )
            })
        };
        let named: Option<BaseUrl> =
            (claims.node != self.url.as_str()).then(|| claims.node.parse().ok()).flatten();
        if named.iter().chain([&self.url]).any(is_signed_for)
            || address_in(&parts.headers).as_ref().is_some_and(is_signed_for)
        {
            return Ok(());
        }
        Err(wrong_mac(named.as_ref().unwrap_or(&self.url), method, uri))
    }
}

/// The address that the client used, as a proxy reports it or else as `Host` has it.
fn address_in(headers: &HeaderMap) -> Option<BaseUrl> {
    let first = |name: &str| Some(headers.get(name)?.to_str().ok()?.split(',').next()?.trim());
    let forwarded = |wanted: &str| {
        let mut pairs = first("forwarded")?.split(';').filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim_matches('"'))
    };
    let host = forwarded("host").or(first("x-forwarded-host")).or(first("host"))?;
    format!("{}://{host}", forwarded("proto").or(first("x-forwarded-proto")).unwrap_or("http")).parse().ok()
}
