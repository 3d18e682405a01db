//! Authentication: a tower layer that checks a request's token and signature, and signs the reply.

mod budget;
mod freshness;
mod layer;
mod lenient;
mod ninecards;
mod nonces;
mod shard_binding;
mod tokens;
mod traffic;
mod user;
mod verifier;

use eyrie_shared::{BaseUrl, Secret, Service};

pub use layer::{Callers, HawkLayer, HawkService};
pub(crate) use layer::{ReplySigner, StreamHash};
pub use lenient::Leniency;
pub(crate) use nonces::Nonce;
pub use nonces::check_redis;
pub use user::User;
pub(crate) use verifier::Verifier;

/// An `app-1.0` `api_endpoint` is the node's URL, this, and the uid.
pub(crate) const USERS_PATH: &str = Service::App.users_path();

/// The `[node]` settings that authentication needs.
#[doc(hidden)]
pub struct AuthSettings {
    pub service: Service,
    /// A secret that other nodes hold too. Its tokens are accepted, and it opens no internal route.
    pub shared_secret: Option<Secret>,
    /// Set if users sign [leniently](lenient).
    pub leniency: Option<Leniency>,
    pub public_url: BaseUrl,
    pub secrets: Vec<Secret>,
    pub allow_unhashed_bodies: bool,
    pub redis_url: Option<Secret>,
    pub serve_without_redis: bool,
}
