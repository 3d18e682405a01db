//! What Eyrie's HTTP servers have in common.

mod body;
mod connections;
mod cors;
mod deferred;
mod error;
mod health;
mod limits;
mod metrics;
mod rate;
mod refusals;
mod requester;
mod serve;
mod shares;
mod spool;
mod tls;
mod transport;

use axum::Router;
use axum::http::{HeaderMap, HeaderName, StatusCode, Uri, header};
use axum::response::Redirect;

pub use body::{check_json, parse_json, read_body};
pub use cors::{cors, cors_repeating_origin};
pub use deferred::{Deferred, Parkable};
pub use error::{ApiError, Location};
pub use health::{health_routes, health_routes_showing};
pub use limits::Limits;
pub use metrics::{ErrorStatus, HttpMetrics, PortMetrics, Waited};
pub use rate::{ClientAddress, RateLimit, limit_anonymous};
pub use refusals::{Refusal, Refusals, UnadmittedAccount};
pub use requester::note_user;
pub use serve::{ListenError, Listener};
pub use shares::{Amount, Loan, Shares};
pub use spool::Spool;
pub use transport::{HttpSettings, Transport};

use crate::BaseUrl;

pub const SERVER_AUTHORIZATION: HeaderName = HeaderName::from_static("server-authorization");
pub const X_TIMESTAMP: HeaderName = HeaderName::from_static("x-timestamp");

/// Serves `routes` both at the root and under `public_url`'s path, since a proxy may keep or
/// strip that path, and answers what no route takes in the usual error shape.
pub fn mount(routes: Router, public_url: Option<&BaseUrl>) -> Router {
    let routes = routes.method_not_allowed_fallback(async || {
        let description = "this path does not take that method";
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method-not-allowed", description).at(Location::Url, "")
    });
    let prefix = public_url.map_or("", BaseUrl::prefix).to_owned();
    let routes = match prefix.as_str() {
        "" => routes,
        // Without the slash, axum would serve the route `/` at the bare prefix, and not below it.
        prefix => Router::new().nest(&format!("{prefix}/"), routes.clone()).merge(routes),
    };
    routes.fallback(async move |uri: Uri| match uri.path() == prefix {
        true => Ok(Redirect::permanent(&format!("{prefix}/"))),
        false => Err(ApiError::not_found("there is no such route")),
    })
}

/// The token of `Authorization: Bearer`.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// A 401 for a route that takes a bearer token.
pub fn bearer_refusal(description: impl Into<std::borrow::Cow<'static, str>>) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, "invalid-credentials", description)
        .at(Location::Header, "Authorization")
        .challenge("Bearer")
}
