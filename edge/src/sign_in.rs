//! Signing in through the token server, or with a provider's token that a page already holds, and out.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use eyrie_shared::http::{self, ApiError, ClientAddress};
use eyrie_shared::pages::{self, PageError, form_fields};
use eyrie_shared::{BaseUrl, Secret, outbound, random_hex};
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::pending::{Pending, PendingLogins};
use crate::session::{Proof, Sealed, Session};
use crate::visitor::{Asked, Visitor, signed_out};
use crate::{Edge, Routes, game};

const MAX_PATH_BYTES: usize = 1500;
/// Ends the tag of a login that replaced a failed one, so that no browser goes round for ever.
const SECOND_TRY: &str = "-again";

pub(crate) fn routes() -> Routes {
    Routes::new()
        .route("/login", get(login).post(login_with_token))
        .route("/login/{provider}", get(login_through))
        .route("/logout", post(logout))
}

async fn login(
    State(edge): State<Arc<Edge>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, PageError> {
    let mut fields = form_fields(query.unwrap_or_default().as_bytes());
    if let Some(tag) = fields.remove("returned") {
        return Ok(finish(&edge, &headers, &tag, fields.remove("loginCode")).await?);
    }
    Ok(begin(&edge, &headers, fields.remove("return"), fields.remove("provider"), "").await?)
}

async fn login_through(
    State(edge): State<Arc<Edge>>,
    Path(provider): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, PageError> {
    Ok(begin(
        &edge,
        &headers,
        form_fields(query.unwrap_or_default().as_bytes()).remove("return"),
        Some(provider),
        "",
    )
    .await?)
}

async fn begin(
    edge: &Edge,
    headers: &HeaderMap,
    wish: Option<String>,
    provider: Option<String>,
    tag_ending: &str,
) -> Result<Response, ApiError> {
    let tag = random_hex::<4>() + tag_ending;
    let way_back =
        json!({"return": {"url": format!("{}/login?returned={tag}", edge.url), "via": "redirect"}});
    let misregistered = |why| {
        ApiError::unavailable("sign-in is not set up")
            .because(format!("is the application's URL {}? {why}", edge.url))
    };
    let begun = call(edge, "/begin-auth", way_back).await?.map_err(misregistered)?;
    let mut url = Url::parse(begun["loginUrl"].as_str().unwrap_or_default()).map_err(ApiError::internal)?;
    if let Some(provider) = provider {
        url.query_pairs_mut().append_pair("provider", &provider);
    }
    let pending = Pending {
        tag,
        login_token: begun["loginToken"].as_str().unwrap_or_default().to_owned(),
        path: return_path(edge, wish, headers),
    };
    let mut response = Redirect::to(url.as_str()).into_response();
    PendingLogins::of(edge, headers).with(pending).keep(edge, &mut response)?;
    Ok(response)
}

async fn finish(
    edge: &Arc<Edge>,
    headers: &HeaderMap,
    tag: &str,
    code: Option<String>,
) -> Result<Response, ApiError> {
    let start_again = async |path, otherwise| match tag.ends_with(SECOND_TRY) {
        false => begin(edge, headers, path, None, SECOND_TRY).await,
        true => Err(otherwise),
    };
    let mut logins = PendingLogins::of(edge, headers);
    // The Back button leads here, and so does a login begun under another of the site's host names.
    let Some(Pending { login_token, path, .. }) = logins.take(tag) else {
        let blocked =
            ApiError::bad_request("this sign-in was not begun in this browser, or cookies are blocked");
        return start_again(None, blocked).await;
    };
    let verified = match call(edge, "/verify", json!({"loginToken": login_token, "loginCode": code})).await? {
        Ok(verified) => verified,
        Err(why) => {
            let late =
                ApiError::bad_request(format!("the sign-in took too long; start again at {}", edge.url));
            return start_again(Some(path), late.because(why)).await;
        }
    };
    let text = |member: &str| verified[member].as_str().map(str::to_owned);
    let proof = Proof { service_token: text("serviceToken").unwrap_or_default() };
    let session = Session { user_id: text("userId"), ..new_session(edge, headers, text("username"), proof)? };
    let visitor = Visitor::new(edge, session, false)?;
    let mut response = visitor.answer(Redirect::to(&format!("{}{path}", edge.url.origin())))?;
    logins.keep(edge, &mut response)?;
    Ok(response)
}

#[derive(Deserialize)]
struct HeldToken {
    token: String,
    /// Needed for a token that is no JWT.
    provider: Option<String>,
}

/// JSON gets the game's state, and a form gets the game's page. Both get the session, which the
/// page can send back as a bearer token if its cookies are blocked.
async fn login_with_token(
    State(edge): State<Arc<Edge>>,
    address: ClientAddress,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let body = edge.limits.read_body(body).await?;
    let is_form = pages::is_form(&headers);
    let HeldToken { token, provider } = if is_form {
        serde_json::from_value(json!(form_fields(&body)))
            .map_err(|error| ApiError::bad_request(error.to_string()))?
    } else {
        http::parse_json(&body, &edge.limits)?
    };
    let held = json!({"assertion": token, "provider": provider, "address": address});
    let verified = call(&edge, "/sign-in", held)
        .await?
        .map_err(|why| signed_out("the provider's token was refused; sign in again").because(why))?;
    let proof = Proof { service_token: verified["serviceToken"].as_str().unwrap_or_default().to_owned() };
    let session = Session { is_local: true, ..new_session(&edge, &headers, None, proof)? };
    let mut visitor = Visitor::new(&edge, session, true)?;
    let state = game::state(&mut visitor, Asked::ByPerson).await?;
    if is_form {
        return visitor.answer(game::page(&edge, Some(&state), &visitor.sealed()?, ""));
    }
    visitor.answer(Json(state))
}

/// Signs the person out of every application, and ends their tokens.
async fn logout(State(edge): State<Arc<Edge>>, headers: HeaderMap) -> Result<Response, PageError> {
    if let Some(Session { proof: Proof { service_token: token }, is_local, .. }) =
        Visitor::of(&edge, &headers)?.map(|visitor| visitor.session)
    {
        // A refusal means that it has ended already.
        let _ = call(&edge, "/logout", json!({"serviceToken": token, "onlyThisToken": is_local})).await?;
    }
    let mut response =
        Redirect::to(&format!("{}{}", edge.url.origin(), return_path(&edge, None, &headers))).into_response();
    Session::forget(&edge, &mut response);
    Ok(response)
}

/// Whose cookie this is, for a page to greet them.
pub(crate) async fn whose_session(
    State(edge): State<Arc<Edge>>,
    headers: HeaderMap,
) -> Result<Json<Value>, ApiError> {
    let mut session = Visitor::of(&edge, &headers)?.map(|visitor| visitor.session);
    if let Some(Session { proof: Proof { service_token: token }, .. }) = &session
    // While the token server is down, the cookie is believed.
    && let Ok(Err(_)) = call(&edge, "/verify", json!({"serviceToken": token})).await
    {
        session = None;
    }
    let signed_in = session.is_some();
    let (username, user_id) = session.map(|session| (session.username, session.user_id)).unwrap_or_default();
    Ok(Json(json!({"signedIn": signed_in, "username": username, "userId": user_id})))
}

/// A browser that signs in again is still the same device.
fn new_session(
    edge: &Arc<Edge>,
    headers: &HeaderMap,
    username: Option<String>,
    proof: Proof,
) -> Result<Session, ApiError> {
    let device = Visitor::of(edge, headers)?.map_or_else(random_hex::<16>, |visitor| visitor.session.device);
    Ok(Session { username, user_id: None, device, proof, is_local: false, token: None })
}

/// The page that was asked for, or else the one that the visitor came from, if it is on this site.
fn return_path(edge: &Edge, wish: Option<String>, headers: &HeaderMap) -> String {
    let (home, origin) = (format!("{}/", edge.url.prefix()), edge.url.origin());
    let wish = wish.or_else(|| headers.get(header::REFERER)?.to_str().ok().map(str::to_owned));
    let url = wish
        .and_then(|wish| Url::parse(&origin).ok()?.join(&wish).ok())
        .filter(|url| url.origin().ascii_serialization() == origin);
    let path = url.map(|url| url[url::Position::BeforePath..].to_owned());
    path.filter(|path| {
        path.starts_with('/') && path.len() <= MAX_PATH_BYTES && !path.starts_with(&format!("{home}login"))
    })
    .unwrap_or(home)
}

/// Calls the token server. The inner error is the protocol's `reasons`.
async fn call(edge: &Edge, path: &str, body: Value) -> Result<Result<Value, Value>, ApiError> {
    let down =
        |why: String| ApiError::unavailable("the sign-in server does not answer; try again").because(why);
    let request =
        edge.http.post(format!("{}{path}", edge.token_server)).bearer_auth(edge.app_secret.expose());
    let reply = request
        .json(&body)
        .timeout(Duration::from_secs(8))
        .send()
        .await
        .map_err(|error| down(outbound::describe(&error)))?;
    let (status, mut body) = (reply.status(), reply.json::<Value>().await.unwrap_or_default());
    match status {
        StatusCode::BAD_REQUEST => Ok(Err(body.get_mut("reasons").map(Value::take).unwrap_or_default())),
        StatusCode::UNAUTHORIZED => Err(down("it refuses `edge.app_secret`".into())),
        StatusCode::FORBIDDEN => {
            Err(ApiError::new(status, "not-allowed", "this account may not sign in").because(body))
        }
        StatusCode::TOO_MANY_REQUESTS => Err(ApiError::new(
            status,
            "rate-limited",
            "too many sign-ins were refused; try again in a minute",
        )),
        StatusCode::NOT_FOUND if path == "/sign-in" => {
            Err(ApiError::not_found("the token server has no such route"))
        }
        _ if status.is_success() => Ok(Ok(body)),
        _ => Err(down(status.to_string())),
    }
}

/// Whether the token server answers, and knows the application.
pub async fn check_app_secret(token_server: &BaseUrl, secret: &Secret) -> Result<(), String> {
    let http = outbound::client().map_err(|error| error.to_string())?;
    // A request that names no token changes nothing, and is refused only after the secret is checked.
    let request = http.post(format!("{token_server}/verify")).bearer_auth(secret.expose()).json(&json!({}));
    let reply = request.timeout(Duration::from_secs(5)).send().await;
    match reply
        .map_err(|error| format!("{token_server} does not answer: {}", outbound::describe(&error)))?
        .status()
    {
        StatusCode::BAD_REQUEST => Ok(()),
        StatusCode::UNAUTHORIZED => {
            Err(format!("{token_server} refuses `edge.app_secret`; see `eyrie apps add`"))
        }
        status => {
            Err(format!("{token_server} answers {status}; is it a token server with `master_secrets`?"))
        }
    }
}
