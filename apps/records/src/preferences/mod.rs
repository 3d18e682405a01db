//! Preferences: named sets, each any JSON object.
//!
//! A set is stored as the text that was sent, so that numbers of any size come back the same.

mod handlers;

mod store;

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::{Context, Extension, Setup, UserTable};
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

pub struct Preferences {
    pub quotas: Quotas,
}

#[derive(Clone)]
struct App {
    node: Context,
    quotas: Quotas,
}

#[derive(Serialize, ToSchema)]
struct Export {
    /// Each set, by its name.
    #[schema(value_type = Object)]
    preferences: IndexMap<String, Box<RawValue>>,
}

impl Extension for Preferences {
    fn name(&self) -> &'static str {
        "preferences"
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("preferences")]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        mount(setup, &App { node: setup.context(), quotas: self.quotas }, handlers::routes());
        setup.export(|conn, uid| {
            let sets = store::all(conn, uid)?.into_iter().map(store::Set::into_entry);
            Ok(Export { preferences: sets.collect::<Result<_, _>>()? })
        });
        describe_export::<Export>(setup);
        Ok(())
    }
}
