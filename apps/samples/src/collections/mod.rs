//! Shared collections of apps. They live in the commons, so that every shard sees them at once.

mod changes;
mod content;
mod handlers;
mod missed_pushes;
mod operations;
mod pushes;
mod schema;
mod store;
mod subscriptions;

use serde::Serialize;
use utoipa::ToSchema;

use content::Collection;
use operations::{Change, Forget, ListSubscriptions, Publish, Read};
pub use pushes::PushWebhook;

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::commons::{Duties, Operation};
use eyrie_node_core::{
    Context, Error, Extension, Migration, Residence, Setup, User, UserTable, migration, residences,
};

pub struct Collections {
    pub quotas: Quotas,
    pub webhook: Option<PushWebhook>,
}

#[derive(Clone)]
struct App {
    node: Context,
    quotas: Quotas,
}

#[derive(Serialize, ToSchema)]
struct Export {
    collections: Vec<Collection>,
    subscriptions: Vec<String>,
}

impl Extension for Collections {
    fn name(&self) -> &'static str {
        "collections"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![
            migration!(Migration::commons(), "0001.commons"),
            missed_pushes::migration(),
            migration!(Migration::commons(), "0002.commons"),
        ]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![missed_pushes::table()]
    }

    fn commons_duties(&self) -> Option<Duties> {
        let mut duties = Duties::default();
        duties
            .serve::<Read>()
            .serve::<ListSubscriptions>()
            .serve::<Publish>()
            .serve::<Change>()
            .serve::<Forget>();
        duties.erase(|conn, uid| Ok(store::erase(conn, uid)?)).export(self.name(), |conn, uid| {
            Ok(Export {
                collections: store::own(conn, uid)?,
                subscriptions: subscriptions::of_user(conn, uid)?,
            })
        });
        changes::add_duties(&mut duties);
        Some(duties)
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let app = App { node: setup.context(), quotas: self.quotas };
        mount(setup, &app, handlers::routes().into_iter().chain(subscriptions::routes()));
        describe_export::<Export>(setup);

        pushes::start(setup, self.webhook.as_ref());
        missed_pushes::start(setup, self.webhook.as_ref());
        Ok(())
    }
}

impl App {
    /// Runs an operation for a user whom the gate admits.
    async fn ask<Op: Operation>(&self, user: &User, operation: Op) -> Result<Op::Reply, Error> {
        self.node.admit(user).await?;
        self.node.ask_commons(operation).await
    }

    /// Like [`App::ask`], for an operation that adds rows under the user's uid.
    ///
    /// The gate is in another database, so the user may be deleted between the check and the
    /// change, after the deletion has cleared the commons. Then the rows are taken out again.
    async fn add<Op: Operation>(&self, user: &User, operation: Op) -> Result<Op::Reply, Error> {
        let (app, user, uid) = (self.clone(), user.clone(), user.id());
        // In a task of its own, so that a caller who hangs up cannot skip the second check.
        let add = tokio::spawn(async move {
            let added = app.ask(&user, operation).await?;
            let residence =
                app.node.read_shard(move |conn| Ok(residences(conn, &[uid])?.remove(&uid))).await?;
            if residence != Some(Residence::Deleted) {
                return Ok(added);
            }
            app.node.ask_commons(Forget(uid)).await?;
            // The gate now gives the refusal that any other request of theirs gets.
            app.node.admit(&user).await.and(Err(Error::internal("the gate admits a deleted user")))
        });
        add.await.map_err(Error::internal)?
    }
}
