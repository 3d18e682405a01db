//! Letting web pages call an API.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::response::Response;
use futures_util::TryFutureExt;
use futures_util::future::{BoxFuture, Either, MapOk};
use tower::{Layer, Service, ServiceExt};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use super::{SERVER_AUTHORIZATION, X_TIMESTAMP};
use crate::BaseUrl;

/// A layer that answers preflights, and adds CORS headers. Most of them go only to requests that name their `Origin`.
#[derive(Clone)]
pub struct Cors {
    for_pages: CorsLayer,
    for_others: AddHeaders,
}

type AddHeaders = fn(Response) -> Response;

#[derive(Clone)]
pub struct CorsService<S> {
    for_pages: Arc<tower_http::cors::Cors<S>>,
    for_others: AddHeaders,
    inner: S,
}

/// Lets pages call an API and read its refusals. No cookie opens these APIs, so with no
/// `origins` given, any page may.
pub fn cors(origins: &[String]) -> Cors {
    let for_others = if allows_any(origins) { allow_any_origin } else { vary_by_origin };
    Cors { for_pages: layer(origins, AllowOrigin::any()), for_others }
}

/// Like [`cors`], but a page that may call is told its own origin, and never `*`. It may read the `exposed` headers.
pub fn cors_repeating_origin(origins: &[String], exposed: impl IntoIterator<Item = HeaderName>) -> Cors {
    let for_pages = layer(origins, AllowOrigin::mirror_request()).expose_headers(Vec::from_iter(exposed));
    Cors { for_pages, for_others: vary_by_origin }
}

fn allows_any(origins: &[String]) -> bool {
    origins.is_empty() || origins.iter().any(|origin| origin == "*")
}

fn layer(origins: &[String], for_any: AllowOrigin) -> CorsLayer {
    let origins = if allows_any(origins) {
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

impl<S: Clone> Layer<S> for Cors {
    type Service = CorsService<S>;

    fn layer(&self, inner: S) -> CorsService<S> {
        CorsService {
            for_pages: Arc::new(self.for_pages.layer(inner.clone())),
            for_others: self.for_others,
            inner,
        }
    }
}

impl<S> Service<Request> for CorsService<S>
where
    S: Service<Request, Response = Response, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Either<BoxFuture<'static, Result<Response, S::Error>>, MapOk<S::Future, AddHeaders>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        if request.method() == Method::OPTIONS || request.headers().contains_key(header::ORIGIN) {
            Either::Left(Box::pin((*self.for_pages).clone().oneshot(request)))
        } else {
            Either::Right(self.inner.call(request).map_ok(self.for_others))
        }
    }
}

fn allow_any_origin(mut response: Response) -> Response {
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    vary_by_origin(response)
}

/// Keeps a cache from giving a page the reply that lacks the other CORS headers.
fn vary_by_origin(mut response: Response) -> Response {
    response.headers_mut().append(header::VARY, HeaderValue::from_static("origin"));
    response
}
