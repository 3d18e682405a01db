//! A node's way to the commons, whichever that is.

use std::sync::Arc;

use eyrie_migrations::MigrationError;
use eyrie_shared::Tasks;
use eyrie_shared::db::{Database, DbError};

use super::news::News;
use super::{Commons, Link, Operation};
use crate::error::Error;

#[derive(Clone)]
pub enum Access {
    Direct(Arc<Commons>),
    Linked(Arc<Link>),
}

impl Access {
    pub(crate) async fn start(&self, shard: &str, tasks: &Tasks) -> Result<(), MigrationError> {
        match self {
            Self::Direct(commons) => commons.start(tasks).await?,
            Self::Linked(link) => link.start(shard, tasks),
        }
        Ok(())
    }

    pub(crate) async fn run<Op: Operation>(&self, operation: Op, shard: &str) -> Result<Op::Reply, Error> {
        match self {
            Self::Direct(commons) => commons.run(operation, shard).await,
            Self::Linked(link) => link.run(&operation, shard).await,
        }
    }

    pub(crate) async fn database(&self) -> Result<&Database, DbError> {
        match self {
            Self::Direct(commons) => commons.database().await,
            Self::Linked(_) => {
                Err(DbError::unexpected("this needs the commons' database, and the node has no [commons]"))
            }
        }
    }

    pub(crate) fn news(&self) -> News {
        match self {
            Self::Direct(commons) => commons.news.borrow().clone(),
            Self::Linked(link) => link.news.borrow().clone(),
        }
    }

    /// Whether it can be read and written.
    pub(crate) async fn check(&self) -> Result<(), String> {
        match self {
            Self::Direct(commons) => commons.check().await.map_err(|error| error.to_string()),
            Self::Linked(_) => self.news().problem.map_or(Ok(()), Err),
        }
    }
}
