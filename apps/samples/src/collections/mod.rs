//! Shared collections of apps. They live in the commons, so that every shard sees them at once.

mod content;

mod handlers;
mod missed_pushes;
mod pushes;
mod schema;
mod store;
mod subscriptions;

use serde::Serialize;
use utoipa::ToSchema;

use content::Collection;
pub use pushes::PushWebhook;

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::{
    Connection, Context, Error, Extension, Migration, Residence, Setup, Uid, User, UserTable, migration,
    residences,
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

    fn start(&self, setup: &mut Setup) -> Started {
        let app = App { node: setup.context(), quotas: self.quotas };
        mount(setup, &app, handlers::routes().into_iter().chain(subscriptions::routes()));
        setup.export_from_commons(|conn, uid| {
            Ok(Export {
                collections: store::own(conn, uid)?,
                subscriptions: subscriptions::of_user(conn, uid)?,
            })
        });
        describe_export::<Export>(setup);
        setup.erase_from_commons(|conn, uid| Ok(store::erase(conn, uid)?));

        pushes::start(setup, self.webhook.as_ref());
        missed_pushes::start(setup, self.webhook.as_ref());
        Ok(())
    }
}

impl App {
    /// Reads the commons for a user whom the gate admits.
    async fn read<T: Send + 'static>(
        &self,
        user: &User,
        read: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.node.admit(user).await?;
        self.node.read_commons(read).await
    }

    /// Changes the commons for a user whom the gate admits.
    async fn write<T: Send + 'static>(
        &self,
        user: &User,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.node.admit(user).await?;
        self.node.write_commons(Some(user.id()), change).await
    }

    /// Like [`App::write`], for a change that adds rows under the user's uid.
    ///
    /// The gate is in another database, so the user may be deleted between the check and the
    /// change, after the deletion has cleared the commons. Then `undo` takes the rows out again.
    async fn add<T: Clone + Send + 'static>(
        &self,
        user: &User,
        change: impl Fn(&mut Connection) -> Result<T, Error> + Send + 'static,
        undo: fn(&mut Connection, Uid, &T) -> diesel::QueryResult<()>,
    ) -> Result<T, Error> {
        let (app, user, uid) = (self.clone(), user.clone(), user.id());
        // In a task of its own, so that a caller who hangs up cannot skip the second check.
        let add = tokio::spawn(async move {
            let added = app
                .write(&user, move |conn| {
                    store::lock_member(conn, uid)?;
                    change(conn)
                })
                .await?;
            let residence =
                app.node.read_shard(move |conn| Ok(residences(conn, &[uid])?.remove(&uid))).await?;
            if residence != Some(Residence::Deleted) {
                return Ok(added);
            }
            app.node.write_commons(Some(uid), move |conn| Ok(undo(conn, uid, &added)?)).await?;
            // The gate now gives the refusal that any other request of theirs gets.
            app.node.admit(&user).await.and(Err(Error::internal("the gate admits a deleted user")))
        });
        add.await.map_err(Error::internal)?
    }
}
