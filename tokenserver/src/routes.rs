//! The token server's routes, put together.

use std::sync::Arc;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use eyrie_node_assignment::Service;
use eyrie_shared::http::{self, ApiError, ClientAddress, X_TIMESTAMP};
use eyrie_shared::pages;
use eyrie_shared::wire::ErrorBody;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::request::{TokenRequest, authorization};
use crate::{TokenServer, app, dev, ninecards, sign_on, sync};

pub(crate) type Api = OpenApiRouter<Arc<TokenServer>>;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Eyrie token server",
        description = "Trades an identity provider's assertion for a token, its secret, and the address of the user's node."
    ),
    components(schemas(sync::SyncToken))
)]
struct Document;

pub(crate) fn router(server: &Arc<TokenServer>, more: Router) -> Router {
    let mut api = Api::with_openapi(Document::openapi()).routes(routes!(issue_token));
    if server.providers.mozilla().any(|(_, mozilla)| mozilla.webhook.is_some()) {
        api = api.merge(sync::webhook_routes());
    }
    if server.dev.is_some() {
        api = api.merge(dev::routes());
    }
    let offers_app = server.directory.settings().offers(Service::App);
    if offers_app {
        api = api.merge(sign_on::protocol_routes());
    }
    let (mut api, mut document) = api.split_for_parts();
    if offers_app {
        let (device_login, its_document) = ninecards::routes().split_for_parts();
        document.merge(its_document);
        api = api.merge(http::limit_anonymous(sign_on::page_routes().merge(device_login), &server.limits));
    }
    if server.sync.is_some() {
        // Phones add a slash.
        api = api.route("/1.0/{app}/{version}/", get(issue_token));
        // Most guides still give the path of Mozilla's older server. Below that very prefix, `mount` adds these.
        if server.url.prefix() != "/token" {
            for path in ["/token/1.0/{app}/{version}", "/token/1.0/{app}/{version}/"] {
                api = api.route(path, get(issue_token));
            }
        }
    }
    for name in ["assertion", "application"] {
        document
            .components
            .get_or_insert_default()
            .add_security_scheme(name, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    }

    let health = server.directory.store.health_routes();
    let routes = api
        .with_state(Arc::clone(server))
        .merge(health)
        .merge(more)
        .merge(http::limit_anonymous(pages::docs_routes(&document), &server.limits));
    let routes = match server.dev {
        Some(_) => routes.layer(axum::middleware::from_fn(dev::refuse_strangers)),
        None => routes,
    };
    http::mount(routes, server.settings.public_url.as_ref()).layer(http::cors(&server.settings.cors_origins))
}

/// Trade an assertion for a token.
///
/// The services are `app/1.0` and `sync/1.5`; the version `request_token` stands for the newest.
#[utoipa::path(
    get,
    path = "/1.0/{app}/{version}",
    security(("assertion" = [])),
    params(
        ("app" = String, Path, description = "`app` or `sync`."),
        ("version" = String, Path, description = "`1.0`, `1.5` or `request_token`."),
        ("duration" = Option<u32>, Query, description = "A shorter life for the token, in seconds."),
        ("provider" = Option<String>, Query, description = "The provider's name. Needed for an assertion that is no JWT."),
        ("renew" = Option<bool>, Query, description = "Under `one_device`: answer `signed-in-elsewhere` rather than evict another device."),
        ("previous_uid" = Option<i64>, Query, description = "For `app`: the uid that this device had before. The reply's `previous_account` says what became of it."),
        ("X-Device-ID" = Option<String>, Header, description = "For `app`: names the caller's device, in up to 128 ASCII characters."),
        ("X-KeyID" = Option<String>, Header, description = "For `sync`, where it is required: when the keys changed, and their fingerprint."),
        ("X-Client-State" = Option<String>, Header, description = "For `sync`: that fingerprint again, in hex."),
    ),
    responses(
        (status = 200, description = "The token. For `sync` it is a `SyncToken`.", body = app::Token),
        (status = 400, description = "A header or a parameter is malformed.", body = ErrorBody),
        (status = 401, description = "The assertion is refused, or its generation is out of date.", body = ErrorBody),
        (status = 403, description = "The user is blocked or not allowed, or new users are.", body = ErrorBody),
        (status = 404, description = "There is no such service.", body = ErrorBody),
        (status = 503, description = "No node has room, the directory or the provider is down, or the directory is recovering.", body = ErrorBody),
    )
)]
async fn issue_token(
    State(server): State<Arc<TokenServer>>,
    path: Result<Path<(String, String)>, PathRejection>,
    method: Method,
    uri: Uri,
    caller: ClientAddress,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    // A token request can place a user or end other tokens, which no HEAD may do.
    if method == Method::HEAD {
        return Ok((StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "GET")]).into_response());
    }
    let Path((application, version)) = path?;
    let request = TokenRequest {
        application: &application,
        version: &version,
        query: uri.query().unwrap_or_default(),
        headers: &headers,
        caller,
    };
    let reply = match server.sync.as_ref().filter(|_| follows_mozilla(&server, &request)) {
        Some(keys) => sync::issue(&server, keys, &request).await.into_response(),
        None => app::issue(&server, &request).await.into_response(),
    };
    Ok(([(X_TIMESTAMP, server.clock.seconds())], reply).into_response())
}

/// Mozilla's server checks the caller before the application's name, so an unknown application
/// takes its path too, unless the caller is plainly another provider's.
fn follows_mozilla(server: &TokenServer, request: &TokenRequest) -> bool {
    match request.application {
        "sync" => true,
        _ if !server.directory.settings().offers(Service::App) => true,
        "app" => false,
        _ => !authorization(request.headers)
            .is_some_and(|(_, token)| server.providers.is_foreign_to_mozilla(token)),
    }
}
