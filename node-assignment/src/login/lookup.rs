//! Looking up users by `users.email`. Logins that arrive together share one query.

use diesel::QueryResult;
use eyrie_shared::db::{Batcher, Connection, Database, DbError};

/// Finds the rows for several values of `users.email`, and pairs each row with its own `email`.
type Find<Row> = fn(&mut Connection, &[String]) -> QueryResult<Vec<(String, Row)>>;

/// Looks up one user's rows.
pub(crate) struct Lookup<Row> {
    database: Database,
    find: Find<Row>,
    batcher: Option<Batcher<String, Vec<Row>>>,
}

impl<Row: Clone + Send + 'static> Lookup<Row> {
    pub fn start(database: &Database, find: Find<Row>) -> Self {
        let batcher = Batcher::start(database, 1, move |database, _, emails: Vec<String>| async move {
            let look_up = move |conn: &mut Connection| {
                let found = find(conn, &emails)?;
                let rows_of = |email: &String| {
                    found
                        .iter()
                        .filter(|(stored, _)| conn.dialect().is_same_email(stored, email))
                        .map(|(_, row)| row.clone())
                        .collect()
                };
                Ok(emails.iter().map(rows_of).collect())
            };
            database.read(look_up).await
        });
        Self { database: database.clone(), find, batcher }
    }

    pub async fn rows(&self, email: String) -> Result<Vec<Row>, DbError> {
        if let Some(batcher) = &self.batcher {
            return batcher.submit(email).await;
        }
        let (find, email) = (self.find, [email]);
        self.database
            .read(move |conn| Ok(find(conn, &email)?.into_iter().map(|(_, row)| row).collect()))
            .await
    }
}
