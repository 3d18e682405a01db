//! The checks on one signed request, in order: the token, the MAC, the body, the nonce.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderValue, Method, Uri, header};
use eyrie_shared::db::DbError;
use eyrie_shared::hawk::{self, Artifacts, Header, HeaderError};
use eyrie_shared::http::{ApiError, Limits, Loan, RateLimit, note_user, read_body};
use eyrie_shared::settings::SettingsError;
use eyrie_shared::token::Claims;
use eyrie_shared::{BaseUrl, Clock, Secret, Tasks, Uid, gate, keys};

use super::budget::Budget;
use super::freshness::Freshness;
use super::nonces::{Bound, NonceError, Nonces};
use super::shard_binding::ShardBinding;
use super::tokens::{Token, Tokens};
use super::traffic::Traffic;
use super::{AuthSettings, Callers, Leniency, Nonce, USERS_PATH, User};
use crate::error::refusal;
use crate::stores::{DiskSpace, Stores};

pub(crate) struct Verifier {
    pub(super) url: BaseUrl,
    tokens: Tokens,
    internal_keys: Vec<Secret>,
    allow_unhashed_bodies: bool,
    pub(super) leniency: Option<Leniency>,
    pub nonces: Arc<Nonces>,
    pub shard: ShardBinding,
    pub freshness: Arc<Freshness>,
    /// Each user's request rate. A request counts only once it is authenticated, so that nobody can use
    /// up another user's allowance.
    pub(super) rate: RateLimit<Uid>,
    pub(super) budget: Budget,
    pub(super) disk: Arc<DiskSpace>,
    pub traffic: Traffic,
    pub limits: Limits,
    pub(super) clock: Clock,
}

/// A request whose MAC holds.
pub(super) struct Signed<'a> {
    header: Header<'a>,
    key: Secret,
    method: &'a str,
    host: &'a str,
    port: u16,
    resource: Cow<'a, str>,
    nonce: Nonce,
}
impl Signed<'_> {
    pub fn server_authorization(&self, hash: Option<&str>) -> String {
        self.artifacts().server_authorization(&self.key, hash)
    }

    /// [`Signed::server_authorization`] as a function that outlives the request.
    pub fn reply_signer(&self) -> impl Fn(Option<&str>) -> String + Send + Sync + use<> {
        let (Artifacts { method, host, port, resource, ts, nonce, app, dlg }, key) =
            (self.artifacts(), self.key.clone());
        let ([method, host, resource, ts, nonce], [app, dlg]) = (
            [method, host, resource, ts, nonce].map(str::to_owned),
            [app, dlg].map(|text| text.map(str::to_owned)),
        );
        move |hash| {
            let (app, dlg) = (app.as_deref(), dlg.as_deref());
            Artifacts {
                method: &method,
                host: &host,
                port,
                resource: &resource,
                ts: &ts,
                nonce: &nonce,
                app,
                dlg,
            }
            .server_authorization(&key, hash)
        }
    }

    fn artifacts(&self) -> Artifacts<'_> {
        self.header.artifacts(self.method, self.host, self.port, &self.resource)
    }
}

impl Verifier {
    /// `first_second` is the second from which this process has seen every request.
    pub async fn start<E>(
        settings: &AuthSettings,
        first_second: i64,
        stores: &Stores,
        limits: Limits,
        clock: Clock,
        tasks: &Tasks,
    ) -> Result<Arc<Self>, E>
    where
        E: From<SettingsError> + From<DbError>,
    {
        Ok(Arc::new(Self {
            url: settings.public_url.clone(),
            tokens: Tokens::new(settings.secrets.iter().chain(&settings.shared_secret).cloned()),
            internal_keys: settings.secrets.iter().map(keys::internal_key).collect(),
            allow_unhashed_bodies: settings.allow_unhashed_bodies,
            leniency: settings.leniency,
            nonces: Nonces::start::<E>(settings, first_second, &stores.shard, &clock, tasks).await?,
            shard: ShardBinding::new(&stores.shard_id),
            freshness: Freshness::start(&stores.shard, &clock, tasks).await?,
            rate: RateLimit::new(limits.user_rate),
            budget: Budget::new(limits),
            disk: Arc::clone(&stores.disk),
            traffic: Traffic::default(),
            limits,
            clock,
        }))
    }

    /// Waits until the node has room for a user's request.
    pub(super) async fn make_room(
        &self,
        uid: Uid,
        method: &Method,
        size: Option<u64>,
    ) -> Result<Option<Loan>, ApiError> {
        if !method.is_safe() && method != Method::DELETE && self.disk.is_full() {
            return Err(ApiError::unavailable("this node's disk is full; try again later"));
        }
        self.budget.admit(uid, method, size).await
    }

    /// Checks all that the header alone decides, so that a stranger's body is never read.
    pub(super) async fn check_signature<'a>(
        &'a self,
        authorization: &'a HeaderValue,
        method: &'a Method,
        uri: &'a Uri,
        callers: Callers,
    ) -> Result<(Signed<'a>, Option<User>), ApiError> {
        let text = authorization.to_str().map_err(|_| HeaderError::Syntax);
        let header = text.and_then(Header::parse).map_err(invalid)?;
        let (signed, user) = if callers == Callers::Directory {
            if header.id != gate::CALLER_ID {
                return Err(invalid("only the directory may call this route"));
            }
            (self.check_mac(header, self.internal_keys.iter().cloned(), method, uri)?, None)
        } else {
            let token = self.open_token(&header.id)?;
            let signed = self.check_mac(header, [token.hawk_key.clone()], method, uri)?;
            self.check_claims(&token.claims, &signed.resource)?;
            let predates_confirmation = self.check_shard(&token.claims).await?;
            let nonce = (!method.is_safe()).then_some(signed.nonce);
            let user = User::new(&token.claims, predates_confirmation, Some(&signed.header), nonce);
            (signed, Some(user))
        };
        let now = self.clock.seconds();
        if !within_skew(signed.header.seconds, now) {
            return Err(stale(&signed, now));
        }
        Ok((signed, user))
    }

    pub(super) async fn check_body(
        &self,
        signed: &Signed<'_>,
        headers: &HeaderMap,
        body: Body,
        callers: Callers,
    ) -> Result<Bytes, ApiError> {
        let internal = callers == Callers::Directory;
        let limit = if internal { gate::MAX_BODY_BYTES } else { self.limits.body_bytes };
        let body = read_body(body, limit, self.limits.client_timeout()).await?;
        match &signed.header.hash {
            Some(hash) => check_hash(hash, headers, &body).map(|()| body),
            None if body.is_empty() || (self.allow_unhashed_bodies && !internal) => Ok(body),
            None => Err(refusal("invalid-payload-hash", "a request with a body needs a Hawk `hash`")),
        }
    }

    /// Comes last, so that a tampered copy of a request cannot use up the original's nonce.
    pub(super) async fn check_nonce(&self, signed: &Signed<'_>) -> Result<(), ApiError> {
        let seconds = &signed.header.seconds;
        let now = self.clock.seconds();
        // A slow body may have outlasted the window, and with it the memory of the nonce.
        if !within_skew(*seconds, now) {
            return Err(stale(signed, now));
        }
        self.nonces.claim(signed.nonce, Bound::Timestamp(*seconds)).await.map_err(|error| match error {
            NonceError::Forgotten => stale(signed, now).because(error),
            _ => error.into(),
        })
    }

    fn check_mac<'a>(
        &'a self,
        header: Header<'a>,
        keys: impl IntoIterator<Item = Secret>,
        method: &'a Method,
        uri: &'a Uri,
    ) -> Result<Signed<'a>, ApiError> {
        let (method, port) = (method.as_str(), self.url.port());
        for key in keys {
            let found = spellings(&self.url, uri).find(|(host, resource)| {
                let artifacts = header.artifacts(method, host, port, resource);
                hawk::same(
                    &header.mac,
                    &artifacts.request_mac(&key, header.hash.as_deref(), header.ext.as_deref()),
                )
            });
            if let Some((host, resource)) = found {
                let expires = header.seconds.saturating_add(hawk::MAX_SKEW_SECONDS);
                let nonce = Nonce::new(&header.id, header.seconds, &header.nonce, expires);
                return Ok(Signed { header, key, method, host, port, resource, nonce });
            }
        }
        Err(wrong_mac(&self.url, method, uri))
    }

    pub(super) fn open_token(&self, id: &str) -> Result<Arc<Token>, ApiError> {
        self.tokens.open(id).map_err(invalid).inspect(|token| note_user(token.claims.uid))
    }

    /// Checks a token against the `resource` that was signed with it.
    pub(super) fn check_claims(&self, claims: &Claims, resource: &str) -> Result<(), ApiError> {
        if claims.node != self.url.as_str() && claims.node.parse().ok().as_ref() != Some(&self.url) {
            return Err(invalid("the token names another node"));
        }
        let path = resource.split('?').next().unwrap_or_default();
        let path = path.get(self.url.prefix().len()..).unwrap_or_default();
        // The search is for a router that is nested below another path.
        if let Some(rest) = path.strip_prefix(USERS_PATH).or_else(|| Some(path.split_once(USERS_PATH)?.1)) {
            let uid = rest.split('/').next().unwrap_or_default();
            if uid != claims.uid.to_string() {
                return Err(invalid("the token is for another uid"));
            }
        }
        if claims.expires <= self.clock.seconds() {
            return Err(refusal("expired-token", "the token has expired; fetch a new one"));
        }
        Ok(())
    }

    /// Fails unless the shard is the token's, and its latest copy. Tells whether the directory has confirmed
    /// its gates since the token was issued.
    pub(super) async fn check_shard(&self, claims: &Claims) -> Result<bool, ApiError> {
        self.shard.check_token(claims.shard.as_deref(), claims.issued_at)?;
        self.freshness.check_token(claims, self.limits.move_hold()).await
    }
}

/// Each host and resource that an honest client may have signed for `uri`, the likeliest first.
/// They come from the node's `url`, and not from headers, which a proxy rewrites.
pub(super) fn spellings<'a>(url: &'a BaseUrl, uri: &'a Uri) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
    let (host, prefix) = (url.host(), url.prefix());
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    // Clients differ on an empty query's `?`, and on an IPv6 address's brackets.
    let targets = std::iter::once(target).chain((uri.query() == Some("")).then(|| uri.path()));
    let bare_host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    // A proxy may keep or strip the prefix.
    let resources = targets.flat_map(move |target| {
        let kept = target.starts_with(prefix).then_some(Cow::Borrowed(target));
        kept.into_iter().chain((!prefix.is_empty()).then(|| Cow::Owned(format!("{prefix}{target}"))))
    });
    resources.flat_map(move |resource| {
        std::iter::once(host).chain(bare_host).map(move |host| (host, resource.clone()))
    })
}

pub(super) fn wrong_mac(url: &BaseUrl, method: &str, uri: &Uri) -> ApiError {
    let ((host, resource), port) = (spellings(url, uri).next().unwrap_or_default(), url.port());
    let path = resource.split('?').next().unwrap_or_default();
    invalid(format!("the MAC is wrong; expected one for {method}, host {host}, port {port}, path {path}"))
}

pub(super) fn check_hash(hash: &str, headers: &HeaderMap, body: &[u8]) -> Result<(), ApiError> {
    if hawk::same(hash, &hawk::payload_hash(content_type(headers), body)) {
        return Ok(());
    }
    Err(refusal("invalid-payload-hash", "the Hawk `hash` does not match the body and its Content-Type"))
}

pub(super) fn content_type(headers: &HeaderMap) -> &[u8] {
    headers.get(header::CONTENT_TYPE).map_or(&[], HeaderValue::as_bytes)
}

fn within_skew(seconds: i64, now: i64) -> bool {
    seconds.abs_diff(now) <= hawk::MAX_SKEW_SECONDS.unsigned_abs()
}

fn stale(signed: &Signed, now: i64) -> ApiError {
    let description = format!(
        "the timestamp is {} s off, or from before this node started; the challenge has the node's time",
        signed.header.seconds.abs_diff(now)
    );
    refusal("stale-timestamp", description).challenge(hawk::stale_challenge(&signed.key, now))
}

pub(super) fn invalid(why: impl ToString) -> ApiError {
    refusal("invalid-credentials", why.to_string())
}
