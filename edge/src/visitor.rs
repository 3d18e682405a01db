//! One request's signed-in visitor, and their calls to their node.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use eyrie_client::{Client, Error, Identity, Reply, Request, Token};
use eyrie_shared::http::{self, ApiError};
use eyrie_shared::pages::{Cookie, CookieLife, cookie_value};

use crate::Edge;
use crate::session::{MAX_COOKIE_BYTES, Sealed, Session};

/// Long enough for a move, short enough for a person who is waiting.
const PATIENCE: Duration = Duration::from_secs(8);
/// The service token inside ends sooner, unless it is used.
const COOKIE_SECONDS: u32 = 400 * 86_400;
/// Carries the sealed session to a page whose cookies may be blocked.
const SESSION_HEADER: &str = "eyrie-session";

pub(crate) struct Visitor {
    edge: Arc<Edge>,
    pub session: Session,
    /// What the browser has, if anything.
    presented: Option<Session>,
    /// The page keeps the session itself, so it is told of a new one.
    by_header: bool,
    client: Client,
}

/// Whether a person asked for this request, or a page is only polling.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asked {
    /// Under `one_device`, this takes the sign-in back from another device.
    ByPerson,
    ByPolling,
}

impl Visitor {
    /// Someone who has only now signed in.
    pub fn new(edge: &Arc<Edge>, session: Session, by_header: bool) -> Result<Self, ApiError> {
        let identity = Identity::service_token(edge.app_secret.expose(), &session.proof.service_token);
        let clock = edge.clock.clone();
        let builder = Client::builder(edge.token_server.as_str(), identity)
            .http_client(edge.http.clone())
            .device(&session.device)
            .patience(PATIENCE)
            .timeout(PATIENCE)
            .clock(move || UNIX_EPOCH + Duration::from_millis(clock.millis().unsigned_abs()));

        let builder = session.token.iter().fold(builder, |builder, (id, key, uid, endpoint)| {
            builder.token(Token::new(id, key, *uid, endpoint))
        });
        let client = builder.build().map_err(ApiError::internal)?;
        Ok(Self { edge: Arc::clone(edge), session, presented: None, by_header, client })
    }

    pub fn of(edge: &Arc<Edge>, headers: &HeaderMap) -> Result<Option<Self>, ApiError> {
        let bearer = http::bearer(headers);
        let sealed = bearer.map(str::to_owned).or_else(|| cookie_value(headers, Session::COOKIE));
        let Some(session) = sealed.and_then(|sealed| edge.sealer.open::<Session>(&sealed)) else {
            return Ok(None);
        };
        Ok(Some(Self { presented: Some(session.clone()), ..Self::new(edge, session, bearer.is_some())? }))
    }

    /// Sends a request to the visitor's node. It follows expiry and moves unseen.
    pub async fn send(&mut self, request: Request, asked: Asked) -> Result<Reply, ApiError> {
        let mut outcome = self.client.send(request.clone()).await;
        if asked == Asked::ByPerson && matches!(outcome, Err(Error::SignedInElsewhere)) {
            outcome = async {
                self.client.sign_in().await.map(drop)?;
                self.client.send(request).await
            }
            .await;
        }
        let reply = outcome.map_err(explain)?;
        let token = self.client.token().await.map_err(explain)?;
        self.session.user_id = Some(token.uid().to_string());
        self.session.token = Some((
            token.id().to_owned(),
            token.key().to_owned(),
            token.uid(),
            token.api_endpoint().to_owned(),
        ));
        Ok(reply)
    }

    pub fn sealed(&self) -> Result<String, ApiError> {
        self.edge.sealer.seal(&self.session)
    }

    /// Gives the browser its session along with `reply`, if that has changed.
    pub fn answer(&self, reply: impl IntoResponse) -> Result<Response, ApiError> {
        let mut response = reply.into_response();
        if self.presented.as_ref() == Some(&self.session) {
            return Ok(response);
        }
        let sealed = self.sealed()?;
        if sealed.len() <= MAX_COOKIE_BYTES {
            let cookie = Cookie {
                name: Session::COOKIE,
                value: &sealed,
                life: CookieLife::Seconds(COOKIE_SECONDS),
                cross_site: false,
            };
            cookie.set(&mut response, &self.edge.url);
        }
        if self.by_header {
            response
                .headers_mut()
                .insert(SESSION_HEADER, HeaderValue::try_from(sealed).map_err(ApiError::internal)?);
        }
        Ok(response)
    }
}

impl FromRequestParts<Arc<Edge>> for Visitor {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, edge: &Arc<Edge>) -> Result<Self, ApiError> {
        Self::of(edge, &parts.headers)?.ok_or_else(|| signed_out("sign in first"))
    }
}

/// A node's reply, as the browser should see it.
pub(crate) fn relay(reply: &Reply) -> Response {
    let status = StatusCode::from_u16(reply.code()).unwrap_or(StatusCode::BAD_GATEWAY);
    let mut response = (status, reply.body().to_vec()).into_response();
    for name in ["content-type", "etag"] {
        if let Some(Ok(value)) = reply.header(name).map(HeaderValue::from_str) {
            response.headers_mut().insert(name, value);
        }
    }
    response
}

fn explain(error: Error) -> ApiError {
    match (&error, error.refusal().map(|refusal| refusal.code)) {
        (Error::SignedInElsewhere, _) => {
            ApiError::new(StatusCode::UNAUTHORIZED, "signed-in-elsewhere", error.to_string())
                .challenge("Bearer")
        }
        (Error::InvalidRequest(why), _) => ApiError::bad_request(why.clone()),
        (_, Some(400 | 401)) => {
            signed_out("the sign-in has ended, or was refused; sign in again").because(error)
        }
        (_, Some(403)) => {
            ApiError::new(StatusCode::FORBIDDEN, "not-allowed", "this account may not sign in").because(error)
        }
        (_, Some(413)) => ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "body-too-large", error.to_string()),
        _ => {
            ApiError::unavailable("the server that holds your data does not answer; try again").because(error)
        }
    }
}

pub(crate) fn signed_out(description: &'static str) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, "signed-out", description).challenge("Bearer")
}
