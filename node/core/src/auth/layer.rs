use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{DefaultBodyLimit, OriginalUri, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::{IntoResponse, Response};
use eyrie_shared::db::Database;
use eyrie_shared::hawk;
use eyrie_shared::http::{ApiError, Deferred, Loan, Parkable, SERVER_AUTHORIZATION};
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use tower::{Layer, Service};

use super::lenient::Checked;
use super::ninecards::SESSION_HEADER;
use super::verifier::content_type;
use super::{Nonce, User, Verifier};
use crate::error::refusal;

/// Admits a request only if its token is for this node, its Hawk signature is right and fresh, and
/// the user's gate is open. It gives the handler a [`User`](crate::User), and signs the reply.
///
/// Under `/app/1.0/users/{uid}`, the uid must be the token's. The request's body is read and checked
/// first, up to 256 KiB. A reply's body is covered by the signature unless it is a stream.
#[derive(Clone)]
pub struct HawkLayer(Arc<Guard>);

/// Behind one pointer, since axum clones a layer several times for each request.
struct Guard {
    verifier: Arc<Verifier>,
    shard: Database,
    callers: Callers,
}

/// The service that a [`HawkLayer`] makes.
#[derive(Clone)]
pub struct HawkService<S> {
    layer: HawkLayer,
    inner: S,
}

/// In a reply's extensions: Hawk's hash of its body, which is a stream.
#[derive(Clone)]
pub(crate) struct StreamHash(pub String);

/// In the extensions of the directory's calls: gives `Server-Authorization` for a hash, so that a stream can sign a part of itself.
#[derive(Clone)]
pub(crate) struct ReplySigner(pub Arc<Sign>);

type Sign = dyn Fn(Option<&str>) -> String + Send + Sync;

/// Who may call the routes behind a layer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Callers {
    /// Users. The handler checks the gate in the query that it makes anyway; if it does not, the layer does afterwards.
    Users,
    /// Users whose gate is checked before the handler runs.
    AdmittedUsers,
    /// Like `Users`, and with NineCards' own signature too.
    UsersWithNineCards,
    /// The directory alone.
    Directory,
}

impl HawkLayer {
    pub(crate) fn new(verifier: &Arc<Verifier>, shard: &Database, callers: Callers) -> Self {
        Self(Arc::new(Guard { verifier: Arc::clone(verifier), shard: shard.clone(), callers }))
    }
}

impl Guard {
    async fn serve<S: Service<Request, Response = Response>>(
        &self,
        request: Request,
        mut inner: S,
    ) -> Result<Result<Response, S::Error>, ApiError> {
        let (parts, body) = request.into_parts();
        // Inside a nested router, `uri` has lost the start of its path.
        let uri = parts.extensions.get().map_or(&parts.uri, |OriginalUri(uri)| uri).clone();
        if let Some(leniency) = self.verifier.leniency.filter(|_| self.callers != Callers::Directory) {
            let Checked { user, body, loan } =
                self.verifier.check_leniently(leniency, &parts, &uri, body).await?;
            return self.serve_user(user, loan, with_body(parts, body), inner).await;
        }
        let Some(authorization) = parts.headers.get(header::AUTHORIZATION).cloned() else {
            if self.callers == Callers::UsersWithNineCards && parts.headers.contains_key(SESSION_HEADER) {
                let user = self.verifier.check_ninecards(&parts.headers, &uri).await?;
                let loan =
                    self.verifier.make_room(user.id(), &parts.method, body.size_hint().upper()).await?;
                let request = with_body(parts, self.verifier.limits.read_body(body).await?);
                return self.serve_user(user, loan, request, inner).await;
            }
            return Err(
                refusal("invalid-credentials", "the Authorization header is missing").challenge("Hawk")
            );
        };
        let method = parts.method.clone();

        let verifier = &self.verifier;
        let (signed, user) = verifier.check_signature(&authorization, &method, &uri, self.callers).await?;
        let loan = match &user {
            Some(user) => verifier.make_room(user.id(), &method, body.size_hint().upper()).await?,
            None => None,
        };
        let body = verifier.check_body(&signed, &parts.headers, body, self.callers).await?;
        verifier.check_nonce(&signed).await?;

        let (mut request, uid) = (with_body(parts, body), user.as_ref().map(User::id).unwrap_or_default());
        let outcome = match user {
            Some(user) => {
                verifier.rate.check(&user.id())?;
                if self.callers == Callers::AdmittedUsers {
                    user.admit(&self.shard, &self.verifier.limits).await?;
                }
                self.serve_user(user, loan, request, inner).await?
            }
            None => {
                request.extensions_mut().insert(ReplySigner(Arc::new(signed.reply_signer())));
                inner.call(request).await
            }
        };
        let mut response = match outcome {
            Ok(response) => response,
            Err(error) => return Ok(Err(error)),
        };
        if let Some(reply) = Deferred::take(&mut response) {
            let (sign, verifier) = (signed.reply_signer(), Arc::clone(verifier));
            return Ok(Ok(Deferred::placeholder(async move {
                let reply = reply.await;
                let reply = Box::pin(verifier.budget.count_reply(uid, None, reply)).await.into_response();
                Box::pin(sign_reply(sign, &method, reply)).await.into_response()
            })));
        }
        sign_reply(|hash| signed.server_authorization(hash), &method, response).await.map(Ok)
    }

    async fn serve_user<S: Service<Request, Response = Response>>(
        &self,
        user: User,
        loan: Option<Loan>,
        request: Request,
        inner: S,
    ) -> Result<Result<Response, S::Error>, ApiError> {
        let response = match self.call_as(user.clone(), request, inner).await {
            Ok(response) => response,
            Err(error) => return Ok(Err(error)),
        };
        // A request that wrote nothing could do so if it were repeated later. Should saving its nonce fail, the
        // reply still tells what happened.
        if let Some(nonce) = user.unsaved_nonce() {
            let (shard, uid) = (self.shard.clone(), user.uid());
            let save = tokio::spawn(async move {
                shard.write_repeatable(uid, move |conn| Nonce::save_all(conn, &[nonce])).await
            });
            // A shard that has just failed would only keep the client waiting again.
            if !response.status().is_server_error() {
                let _ = save.await;
            }
        }
        self.verifier.budget.count_reply(user.id(), loan, response).await.map(Ok)
    }

    /// Runs the handler. A success is sent only if the gate has admitted the user.
    async fn call_as<S: Service<Request, Response = Response>>(
        &self,
        user: User,
        mut request: Request,
        mut inner: S,
    ) -> Result<Response, S::Error> {
        request.extensions_mut().insert(user.clone());
        let is_parkable = request.extensions().get::<Parkable>().is_some();
        let mut response = inner.call(request).await?;
        if !is_parkable && let Some(reply) = Deferred::take(&mut response) {
            response = reply.await;
        }
        if user.was_admitted() || response.status().as_u16() >= 400 {
            return Ok(response);
        }
        Ok(user
            .check_gate(&self.shard, &self.verifier.limits)
            .await
            .map_or_else(IntoResponse::into_response, |()| response))
    }
}

/// The body is within our limit already, which may be above axum's own.
fn with_body(parts: Parts, body: Bytes) -> Request {
    let mut request = Request::from_parts(parts, body.into());
    DefaultBodyLimit::disable().apply(&mut request);
    request
}

async fn sign_reply(
    sign: impl FnOnce(Option<&str>) -> String,
    method: &Method,
    response: Response,
) -> Result<Response, ApiError> {
    let (mut parts, mut body) = response.into_parts();
    let mut hash = parts.extensions.remove().map(|StreamHash(hash)| hash).filter(|_| method != Method::HEAD);
    if body.size_hint().exact().is_some() {
        let bytes = body.collect().await.map_err(ApiError::internal)?.to_bytes();
        let sent = if method == Method::HEAD { &[] } else { &bytes[..] };
        hash = Some(hawk::payload_hash(content_type(&parts.headers), sent));
        body = Body::from(bytes);
    }
    let signature = HeaderValue::try_from(sign(hash.as_deref()));
    parts.headers.insert(SERVER_AUTHORIZATION, signature.map_err(ApiError::internal)?);
    Ok(Response::from_parts(parts, body))
}

impl<S> Layer<S> for HawkLayer {
    type Service = HawkService<S>;

    fn layer(&self, inner: S) -> HawkService<S> {
        HawkService { layer: self.clone(), inner }
    }
}

impl<S> Service<Request> for HawkService<S>
where
    S: Service<Request, Response = Response, Future: Send, Error: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // The service that reported ready is the one that must be called.
        let Self { layer, inner } = std::mem::replace(self, self.clone());
        Box::pin(async move {
            let (Guard { verifier, callers, .. }, started) = (&*layer.0, Instant::now());
            let response =
                layer.0.serve(request, inner).await.unwrap_or_else(|refusal| Ok(refusal.into_response()))?;
            if *callers != Callers::Directory {
                verifier.traffic.note(
                    verifier.clock.millis(),
                    started.elapsed(),
                    response.status().is_server_error(),
                );
            }
            Ok(response)
        })
    }
}
