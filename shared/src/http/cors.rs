//! Letting web pages call an API.

use axum::http::{HeaderName, HeaderValue, header};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::{SERVER_AUTHORIZATION, X_TIMESTAMP};
use crate::BaseUrl;

/// Lets pages call an API and read its refusals. No cookie opens these APIs, so with no
/// `origins` given, any page may.
pub fn cors(origins: &[String]) -> CorsLayer {
    layer(origins, AllowOrigin::any())
}

/// Like [`cors`], but a page that may call is told its own origin, and never `*`. It may read the `exposed` headers.
pub fn cors_repeating_origin(origins: &[String], exposed: impl IntoIterator<Item = HeaderName>) -> CorsLayer {
    layer(origins, AllowOrigin::mirror_request()).expose_headers(Vec::from_iter(exposed))
}

fn layer(origins: &[String], for_any: AllowOrigin) -> CorsLayer {
    let origins = if origins.is_empty() || origins.iter().any(|origin| origin == "*") {
        for_any
    } else {
        let tidy = |origin: &String| origin.parse::<BaseUrl>().map_or(origin.clone(), |url| url.origin());
        AllowOrigin::list(origins.iter().filter_map(|origin| HeaderValue::try_from(tidy(origin)).ok()))
    };
    CorsLayer::new()
        .allow_origin(origins)
        .allow_methods(AllowMethods::list(
            ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"]
                .into_iter()
                .filter_map(|method| method.parse().ok()),
        ))
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([
            header::WWW_AUTHENTICATE,
            SERVER_AUTHORIZATION,
            header::ETAG,
            header::RETRY_AFTER,
            X_TIMESTAMP,
        ])
        .max_age(std::time::Duration::from_secs(86_400))
}
