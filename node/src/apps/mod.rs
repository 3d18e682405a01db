//! The applications that come with Eyrie.
//!
//! Their first tables were made by the stores' own migrations 0001 and 0002. Any later change to
//! them belongs in the app's own history.

mod collections;
mod conditions;
mod devices;
mod game;
mod idempotency;
pub(crate) mod leaderboards;
mod merge_patch;
mod parameters;
mod preferences;
mod quotas;
pub(crate) mod records;
pub(crate) mod sync;

use std::collections::BTreeMap;

use serde_json::json;
use utoipa_axum::router::UtoipaMethodRouter;

pub(crate) use collections::{Collections, PushWebhook};
pub(crate) use devices::Devices;
pub(crate) use game::Game;
pub(crate) use leaderboards::Leaderboards;
pub(crate) use preferences::Preferences;
pub use quotas::Quotas;
pub(crate) use records::RecordsApi;

use crate::Setup;

type Started = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Serves and describes handlers at the paths that their `#[utoipa::path]` names.
fn mount<State: Clone + Send + Sync + 'static>(
    setup: &mut Setup,
    state: &State,
    routes: impl IntoIterator<Item = UtoipaMethodRouter<State>>,
) {
    for (schemas, paths, handlers) in routes {
        paths.paths.keys().for_each(|path| setup.route(path, handlers.clone().with_state(state.clone())));
        let schemas: BTreeMap<_, _> = schemas.into_iter().collect();
        setup.describe(json!({"paths": paths, "components": {"schemas": schemas}}));
    }
}

/// Describes the members that an app adds to a user's export.
fn describe_export<Members: utoipa::ToSchema>(setup: &mut Setup) {
    let mut schemas = vec![("Export".to_owned(), Members::schema())];
    Members::schemas(&mut schemas);
    let schemas: BTreeMap<_, _> = schemas.into_iter().collect();
    setup.describe(json!({"components": {"schemas": schemas}}));
}
