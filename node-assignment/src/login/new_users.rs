//! New users who arrive together, placed in a few statements.

use std::collections::HashMap;

use eyrie_shared::db::{Batcher, Connection, Database, DbError};

use crate::error::DirectoryError;
use crate::nodes::{Node, of_service, placement};
use crate::service::Service;
use crate::users::{Account, NewUser, Place, create_all};

type Placed = Option<(Account, Node)>;

pub(crate) struct NewUserBatches(Option<Batcher<NewUser, Placed>>);

impl NewUserBatches {
    pub fn start(database: &Database) -> Self {
        Self(Batcher::start(database, 1, |database, _, batch: Vec<NewUser>| async move {
            let count = batch.len();
            let place_all = move |conn: &mut Connection| {
                let mut placed = vec![None; batch.len()];
                for service in [Service::App, Service::Sync] {
                    place(conn, service, &batch, &mut placed)?;
                }
                Ok::<_, DirectoryError>(placed)
            };
            match database.write(0, place_all).await {
                Err(DirectoryError::Database(error)) => Err(error),
                outcome => Ok(outcome.unwrap_or_else(|_| vec![None; count])),
            }
        }))
    }

    /// Gives the user's account and node. It takes only the usual case. If no node has room, or if someone
    /// in the batch exists after all, it gives `None`, and the ordinary path decides.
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
) -> Result<(), DirectoryError> {
    let own = || batch.iter().enumerate().filter(|(_, user)| user.service == service);
    let mut nodes = if own().next().is_some() { of_service(conn, service)? } else { Vec::new() };
    let (mut chosen, mut gains) = (Vec::<(usize, Node)>::new(), HashMap::new());
    for (index, user) in own() {
        if chosen.iter().any(|(other, _)| conn.dialect().is_same_email(&batch[*other].email, &user.email)) {
            continue;
        }
        let Some(node) = placement::take_place(service, &mut nodes) else { break };
        *gains.entry(node.id).or_insert(0) += 1;
        chosen.push((index, node));
    }
    if chosen.is_empty() {
        return Ok(());
    }
    let accounts = create_all(
        conn,
        &chosen.iter().map(|(index, node)| (&batch[*index], Place::from(node))).collect::<Vec<_>>(),
    )?;
    gains.into_iter().try_for_each(|(node, gain)| placement::count_many_in(conn, node, gain))?;
    for ((index, node), account) in chosen.into_iter().zip(accounts) {
        placed[index] = Some((account, node));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use diesel::connection::SimpleConnection;
    use diesel::{QueryDsl, RunQueryDsl};
    use eyrie_migrations::directory::users;
    use eyrie_shared::db::{DatabaseSettings, DatabaseUrl};

    use super::*;

    #[tokio::test]
    async fn a_batch_is_undone_if_one_of_its_users_has_been_created_meanwhile() {
        let folder = tempfile::tempdir().unwrap();
        let url = DatabaseUrl::Sqlite(folder.path().join("directory.db"));
        let database =
            Database::new(url.clone(), DatabaseSettings { batch_on_sqlite: true, ..Default::default() });
        eyrie_migrations::StoreKind::Directory.migrate(&database).await.unwrap();
        let mut conn = Connection::open(&url).unwrap();
        let service = crate::service::id_or_create(&mut conn, Service::App).unwrap();
        conn.batch_execute(&format!("INSERT INTO nodes VALUES (1, {service}, 'http://node', 9, 0, 9, 0, 0)"))
            .unwrap();
        let batches = NewUserBatches::start(&database);
        let is_placed = async |email: &str| {
            let (email, client_state) = (email.to_owned(), String::new());
            let user = NewUser {
                service: Service::App,
                email,
                generation: 0,
                keys_changed_at: None,
                client_state,
                device: None,
                now: 1,
                uids: crate::store::uids::UidScheme::Long,
            };
            batches.place(user).await.unwrap().is_some()
        };
        assert_eq!(tokio::join!(is_placed("a"), is_placed("a"), is_placed("b")), (true, false, true));
        assert_eq!(tokio::join!(is_placed("c"), is_placed("a")), (false, false));
        assert_eq!(users::table.count().get_result(&mut conn), Ok(2_i64));
        assert_eq!(of_service(&mut conn, Service::App).unwrap()[0].load, 2);
    }
}
