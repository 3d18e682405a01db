use std::time::Duration;

use diesel::RunQueryDsl;
use diesel::sql_types::Text;
use eyrie_migrations::{History, MigrationError, StoreKind};
use eyrie_shared::db::{Database, DatabaseSettings, DatabaseUrl, DbError};
use tokio::sync::OnceCell;

/// The database that all nodes share. A node starts and serves without it.
pub struct Commons {
    database: Database,
    extensions: Vec<History>,
    /// Set once it is migrated.
    pub id: OnceCell<String>,
}

impl Commons {
    /// It connects and migrates at its first use.
    pub fn new(url: DatabaseUrl, settings: DatabaseSettings, extensions: Vec<History>) -> Self {
        Self { database: Database::new(url, settings), extensions, id: OnceCell::new() }
    }

    pub(super) async fn open(
        url: DatabaseUrl,
        settings: DatabaseSettings,
        extensions: Vec<History>,
    ) -> Result<Self, MigrationError> {
        let commons = Self::new(url, settings, extensions);
        match commons.migrate().await {
            // Each later use tries again, and reports the outage.
            Ok(()) | Err(MigrationError::Database(_)) => Ok(commons),
            Err(lasting) => Err(lasting),
        }
    }

    /// The database, once its schema is known to be ours.
    pub async fn database(&self) -> Result<&Database, DbError> {
        if !self.id.initialized() {
            // Requests queue behind one attempt, so each has its own bound.
            let attempt = tokio::time::timeout(Duration::from_secs(5), self.migrate());
            attempt.await.map_err(|_| DbError::Busy)?.map_err(|error| match error {
                MigrationError::Database(error) => error,
                other => DbError::Unavailable(other.to_string()),
            })?;
        }
        Ok(&self.database)
    }

    async fn migrate(&self) -> Result<(), MigrationError> {
        let migrate = async || {
            StoreKind::Commons.migrate_with(&self.extensions, &self.database).await?;
            let id = diesel::dsl::sql::<Text>("SELECT id FROM eyrie_commons");
            self.database.read(move |conn| Ok::<String, MigrationError>(id.clone().get_result(conn)?)).await
        };
        self.id.get_or_try_init(migrate).await.map(drop)
    }
}
