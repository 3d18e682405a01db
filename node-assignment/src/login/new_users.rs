//! New users who arrive together, placed in a few statements.

use std::collections::HashMap;

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::db::{Batcher, Cached, Connection, Database, DbError};
use eyrie_shared::{Uid, on_backend};

use crate::nodes::{Node, of_service, placement};
use crate::service::Service;
use crate::users::{NewUser, Place, create};

type Placed = Option<(Uid, Node)>;

pub(crate) struct NewUserBatches(Option<Batcher<NewUser, Placed>>);

impl NewUserBatches {
    pub fn start(database: &Database) -> Self {
        Self(Batcher::start(database, 1, |database, _, batch: Vec<NewUser>| async move {
            let place_all = move |conn: &mut Connection| {
                let mut placed = vec![None; batch.len()];
                for service in [Service::App, Service::Sync] {
                    place(conn, service, &batch, &mut placed)?;
                }
                Ok(placed)
            };
            database.write(0, place_all).await
        }))
    }

    /// Gives the user's uid and node. It takes only the usual case. For a user who exists after all,
    /// or for whom no node has room, it gives `None`, and the ordinary path decides.
    pub async fn place(&self, user: NewUser) -> Result<Placed, DbError> {
        let Some(batcher) = &self.0 else { return Ok(None) };
        batcher.submit(user).await
    }
}

fn place(
    conn: &mut Connection,
    service: Service,
    batch: &[NewUser],
    placed: &mut [Placed],
) -> QueryResult<()> {
    let own = || batch.iter().enumerate().filter(|(_, user)| user.service == service);
    let emails: Vec<&str> = own().map(|(_, user)| user.email.as_str()).collect();
    let mut nodes = if emails.is_empty() { Vec::new() } else { of_service(conn, service)? };
    let Some(service_id) = nodes.first().map(|node| node.service_id) else { return Ok(()) };
    let theirs =
        users::table.filter(users::email.eq_any(&emails)).filter(crate::service::of_user().eq(service_id));
    let mut known: Vec<String> =
        on_backend!(conn, Cached::for_list(emails.len(), theirs.select(users::email)).load(conn))?;

    let (mut chosen, mut gains) = (Vec::new(), HashMap::new());
    for (index, user) in own() {
        if known.iter().any(|email| conn.dialect().is_same_email(email, &user.email)) {
            continue;
        }
        let Some(node) = placement::take_place(service, &mut nodes) else { break };
        known.push(user.email.clone());
        *gains.entry(node.id).or_insert(0) += 1;
        chosen.push((index, node));
    }
    if chosen.is_empty() {
        return Ok(());
    }
    let uids = create(
        conn,
        &chosen.iter().map(|(index, node)| (&batch[*index], Place::from(node))).collect::<Vec<_>>(),
    )?;
    gains.into_iter().try_for_each(|(node, gain)| placement::count_many_in(conn, node, gain))?;
    for ((index, node), uid) in chosen.into_iter().zip(uids) {
        placed[index] = Some((uid, node));
    }
    Ok(())
}
