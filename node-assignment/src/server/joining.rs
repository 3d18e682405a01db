//! The token server's routes for `eyrie join`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use eyrie_shared::http::{self, ApiError, ClientAddress, Limits};
use eyrie_shared::join::{Claim, JOIN_PATH, OFFER_PATH, Offer, Welcome};

use crate::{Deed, Directory, DirectoryError, Service};

pub struct Joining {
    pub directory: Directory,
    pub limits: Limits,
    /// [`Welcome::settings`], or why this process cannot serve such a node.
    pub app_settings: Result<String, String>,
    pub sync_settings: String,
}

impl Joining {
    pub fn routes(self) -> Router {
        let routes = Router::new().route(OFFER_PATH, post(offer)).route(JOIN_PATH, post(join));
        http::limit_anonymous(routes, &self.limits).with_state(Arc::new(self))
    }

    async fn claim(&self, body: Body) -> Result<Claim, ApiError> {
        http::parse_json(&self.limits.read_body(body).await?, &self.limits)
    }

    fn settings(&self, service: Service) -> Result<String, ApiError> {
        match service {
            Service::App => self.app_settings.clone().map_err(|why| DirectoryError::Conflict(why).into()),
            Service::Sync => Ok(self.sync_settings.clone()),
        }
    }
}

async fn offer(State(server): State<Arc<Joining>>, body: Body) -> Result<Json<Offer>, ApiError> {
    let offer = server.directory.nodes.offer(&server.claim(body).await?.code).await?;
    server.settings(offer.service).map(|_| Json(offer))
}

async fn join(
    State(server): State<Arc<Joining>>,
    address: ClientAddress,
    body: Body,
) -> Result<Json<Welcome>, ApiError> {
    let (claim, Directory { nodes, store, .. }) = (server.claim(body).await?, &server.directory);
    // First, so that no stranger can write to the log.
    let Offer { url, service, .. } = nodes.offer(&claim.code).await?;
    let deed = Deed {
        actor: format!("an invited machine at {address}"),
        via: "api".to_owned(),
        action: "join".to_owned(),
        target: url.to_string(),
        detail: format!("service={service}"),
    };
    store.audited(deed, nodes.accept(&claim), Result::is_ok).await??;
    let secrets = server.directory.settings().node_secrets(service, &url);
    let secrets = secrets.iter().map(|secret| secret.expose().to_owned()).collect();
    Ok(Json(Welcome { secrets, settings: server.settings(service)? }))
}
