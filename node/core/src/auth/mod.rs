//! Authentication: a tower layer that checks a request's token and signature, and signs the reply.

mod budget;
mod firefox;
mod freshness;
mod layer;
mod ninecards;
mod nonces;
mod redis_nonces;
mod shard_binding;
mod token_nonces;
mod tokens;
mod user;
mod verifier;
mod write_nonces;

use eyrie_shared::{BaseUrl, Secret, Service};

pub(crate) use layer::StreamHash;
pub use layer::{Callers, HawkLayer, HawkService};
pub use redis_nonces::check_redis;
pub use user::User;
pub(crate) use verifier::Verifier;
pub(crate) use write_nonces::Nonce;

/// An `app-1.0` `api_endpoint` is the node's URL, this, and the uid.
pub(crate) const USERS_PATH: &str = Service::App.users_path();

/// The `[node]` settings that authentication needs.
#[doc(hidden)]
pub struct AuthSettings {
    pub service: Service,
    /// A secret that other nodes hold too. Its tokens are accepted, and it opens no internal route.
    pub shared_secret: Option<Secret>,
    /// The one path below a `sync-1.5` endpoint, without its first slash, that an expired token may read.
    pub path_for_expired_tokens: Option<&'static str>,
    pub public_url: BaseUrl,
    pub secrets: Vec<Secret>,
    pub allow_unhashed_bodies: bool,
    pub redis_url: Option<Secret>,
    pub serve_without_redis: bool,
}
