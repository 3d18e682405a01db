//! Checking that one of the directory's calls is meant for this shard.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, Query, Request};
use axum::http::StatusCode;
use eyrie_shared::greeting;
use eyrie_shared::http::ApiError;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Server;

/// The shard that the directory expects here, if it knows one, and the nonces of the marks that it may have.
#[derive(Deserialize)]
pub(super) struct Expected {
    shard: Option<String>,
    known: Option<i64>,
    next: Option<i64>,
    /// The identity of the directory's own file, if it is one.
    file: Option<u64>,
}

impl Expected {
    pub fn check_shard(&self, server: &Server) -> Result<(), ApiError> {
        self.shard
            .as_ref()
            .map_or(Ok(()), |shard| server.verifier.shard.observe(shard, server.clock.millis()))
    }

    pub fn is_from_a_copy(&self, server: &Server) -> bool {
        server.directory_file.is_some_and(|own| self.file != Some(own))
    }

    /// The wrong shard would confirm a revocation or an erasure that the right one never hears of, and the
    /// wrong directory must not be obeyed.
    pub async fn check(&self, server: &Server) -> Result<(), ApiError> {
        self.check_shard(server)?;
        if self.known.is_none() {
            return Ok(());
        }
        let nonce = server.verifier.freshness.load().await?.mark.nonce;
        if [self.known, self.next].contains(&Some(nonce)) && !self.is_from_a_copy(server) {
            return Ok(());
        }
        let why = "the shard's mark is not the one that the directory has";
        Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, greeting::OTHER_MARK, why))
    }
}

/// The body of a call that is meant for this shard.
pub(super) struct Call<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Server>> for Call<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, server: &Arc<Server>) -> Result<Self, ApiError> {
        let Query(expected) = Query::<Expected>::try_from_uri(request.uri())?;
        expected.check(server).await?;
        let body = Bytes::from_request(request, server).await.map_err(ApiError::internal)?;
        serde_json::from_slice(&body).map(Self).map_err(|error| ApiError::bad_request(error.to_string()))
    }
}
