use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use eyrie_shared::db::{Connection, Database};
use eyrie_shared::hawk::Header;
use eyrie_shared::http::{Deferred, Limits};
use eyrie_shared::token::Claims;
use eyrie_shared::{ShortDigest, Uid, lock};
use futures_util::FutureExt;

use super::Nonce;
use crate::error::Error;
use crate::gate::{self, GateClaims};

/// The caller of a request that passed a [`HawkLayer`](crate::HawkLayer). Take it as an argument of your handler.
#[derive(Clone, Debug)]
pub struct User(Arc<Caller>);

#[derive(Debug)]
struct Caller {
    claims: GateClaims,
    /// Whether the gate has admitted this request yet.
    admitted: AtomicBool,
    /// That of a request which may write, until a write has stored it.
    unsaved_nonce: Mutex<Option<Nonce>>,
    device: Option<String>,
    ext: Option<String>,
    app: Option<String>,
    dlg: Option<String>,
}

impl User {
    /// The user's id. It stays the same for the life of the account, across nodes.
    pub fn id(&self) -> Uid {
        self.0.claims.uid
    }

    /// [`User::id`] as a number.
    pub fn uid(&self) -> i64 {
        self.id().get()
    }

    /// The `X-Device-ID` that the token was asked for with.
    pub fn device(&self) -> Option<&str> {
        self.0.device.as_deref()
    }

    /// Hawk's `ext`: signed text of the client's choosing.
    pub fn ext(&self) -> Option<&str> {
        self.0.ext.as_deref()
    }

    /// Hawk's `app`: the application that the client says it is. It is signed, not vouched for.
    pub fn app(&self) -> Option<&str> {
        self.0.app.as_deref()
    }

    /// Hawk's `dlg`: the application that the client says it acts for.
    pub fn dlg(&self) -> Option<&str> {
        self.0.dlg.as_deref()
    }

    /// Return this from a handler that is about to wait for long. The client gets the output of `reply`.
    ///
    /// Meanwhile a `GET` keeps only that future and its socket in memory. If the client goes away, the future is
    /// dropped. The gate is not checked again for you.
    pub fn reply_later(&self, reply: impl Future<Output: IntoResponse> + Send + 'static) -> Response {
        Deferred::placeholder(reply.map(IntoResponse::into_response))
    }

    pub(super) fn new(
        &Claims { uid, account, epoch, arrival, issued_at, ref device, .. }: &Claims,
        predates_confirmation: bool,
        hawk: Option<&Header>,
        unsaved_nonce: Option<Nonce>,
    ) -> Self {
        let digest = device.as_ref().map(|name| ShortDigest::of(name.as_bytes()));
        let [ext, app, dlg] = hawk
            .map_or([&None; 3], |header| [&header.ext, &header.app, &header.dlg])
            .map(|value| value.as_deref().map(str::to_owned));
        let claims =
            GateClaims { uid, account, epoch, arrival, issued_at, device: digest, predates_confirmation };
        Self(Arc::new(Caller {
            claims,
            admitted: AtomicBool::new(false),
            unsaved_nonce: unsaved_nonce.into(),
            device: device.clone(),
            ext,
            app,
            dlg,
        }))
    }

    pub(crate) fn claims(&self) -> GateClaims {
        self.0.claims
    }

    pub(crate) fn unsaved_nonce(&self) -> Option<Nonce> {
        *lock(&self.0.unsaved_nonce)
    }

    /// Call it when a write that stored [`User::unsaved_nonce`] has been committed.
    pub(crate) fn note_saved_nonce(&self) {
        *lock(&self.0.unsaved_nonce) = None;
    }

    pub(crate) async fn check_gate(&self, shard: &Database, limits: &Limits) -> Result<(), Error> {
        let claims = self.claims();
        Box::pin(self.pass_gate(shard, limits, || shard.read(move |conn| gate::check(conn, claims)))).await
    }

    /// Checks the gate before the user acts outside the shard, and uses up the nonce of a request that may write.
    pub(crate) async fn admit(&self, shard: &Database, limits: &Limits) -> Result<(), Error> {
        match self.unsaved_nonce() {
            Some(_) => Box::pin(self.write(shard, limits, |_| Ok(()))).await,
            None => self.check_gate(shard, limits).await,
        }
    }

    /// Runs `change` in one transaction with the gate and the request's nonce.
    pub(crate) async fn write(
        &self,
        shard: &Database,
        limits: &Limits,
        change: impl Fn(&mut Connection) -> Result<(), Error> + Clone + Send + 'static,
    ) -> Result<(), Error> {
        let (enter, uid) = (self.entrance(), self.uid());
        let write = move |conn: &mut Connection| enter(conn).and_then(|()| change(conn));
        self.pass_gate(shard, limits, || shard.write(uid, write.clone()))
            .await
            .inspect(|()| self.note_saved_nonce())
    }

    /// What each of the user's writes begins with. Call [`User::note_saved_nonce`] after its commit.
    pub(crate) fn entrance(&self) -> impl Fn(&mut Connection) -> Result<(), Error> + Copy + use<> {
        let (claims, nonce) = (self.claims(), self.unsaved_nonce());
        move |conn| gate::enter(conn, claims).and_then(|()| Nonce::save_all(conn, nonce.as_slice()))
    }

    /// Runs work that goes through the gate. At a fence it waits for a moment, and runs it again.
    pub(crate) async fn pass_gate<T, Attempt: Future<Output = Result<T, Error>>>(
        &self,
        shard: &Database,
        limits: &Limits,
        attempt: impl Fn() -> Attempt,
    ) -> Result<T, Error> {
        self.note_admission(gate::holding(shard, self.claims(), limits.move_hold(), attempt).await)
    }

    /// Takes the outcome of work that went through the gate.
    pub(crate) fn note_admission<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        outcome.inspect(|_| self.0.admitted.store(true, Relaxed))
    }

    pub(super) fn was_admitted(&self) -> bool {
        self.0.admitted.load(Relaxed)
    }
}

impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let missing = || Error::internal("a handler takes a User, but no HawkLayer is in front of it");
        parts.extensions.get().cloned().ok_or_else(|| missing().into_response())
    }
}
