//! What several of the built-in apps use. A part of Eyrie's implementation.

pub mod parameters;
mod quotas;

use std::collections::BTreeMap;

use serde_json::json;
use utoipa_axum::router::UtoipaMethodRouter;

pub use quotas::Quotas;

use eyrie_node_core::Setup;

pub type Started = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Serves and describes handlers at the paths that their `#[utoipa::path]` names.
pub fn mount<State: Clone + Send + Sync + 'static>(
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
pub fn describe_export<Members: utoipa::ToSchema>(setup: &mut Setup) {
    let mut schemas = vec![("Export".to_owned(), Members::schema())];
    Members::schemas(&mut schemas);
    let schemas: BTreeMap<_, _> = schemas.into_iter().collect();
    setup.describe(json!({"components": {"schemas": schemas}}));
}
