//! A drain or a rebalance, as the directory stores it.

use std::num::NonZeroU8;

use diesel::prelude::*;
use eyrie_migrations::directory::jobs;
use eyrie_shared::db::{Connection, DbError};
use eyrie_shared::{BaseUrl, Uid};
use serde::{Deserialize, Serialize};

use super::{ProgressReport, Rate};
use crate::error::DirectoryError;
use crate::service::Service;

const REMEMBERED: i64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Running,
    Done,
    Failed,
    Stopped,
}

/// A job, as an operator sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobInfo {
    pub id: i64,
    /// `drain` or `rebalance`.
    pub kind: String,
    pub service: Service,
    /// The node that is drained.
    pub url: Option<BaseUrl>,
    pub state: JobState,
    pub error: Option<String>,
    #[serde(flatten)]
    pub progress: ProgressReport,
    /// Unix milliseconds.
    pub started_at: i64,
    pub ended_at: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub info: JobInfo,
    pub(super) concurrency: NonZeroU8,
    pub(super) rate: Rate,
    /// Whether another server takes it over if its own stops. A command's job ends with the command. So does one
    /// that abandons data, since the node may be back by then.
    pub(super) is_resumable: bool,
    #[serde(skip)]
    pub(super) was_resumed: bool,
    /// Random. The process that runs it renews `expires_at`.
    pub(super) holder: i64,
    pub(super) expires_at: i64,
    /// The users whose move the operator has cancelled.
    pub(super) spared: Vec<Uid>,
    /// The nodes that a rebalance set out with.
    pub(super) nodes: Vec<String>,
}

impl Job {
    /// The newest first.
    pub(super) fn all(conn: &mut Connection) -> Result<Vec<Self>, DirectoryError> {
        jobs::table
            .order(jobs::id.desc())
            .select(jobs::job)
            .load::<String>(conn)?
            .iter()
            .map(|text| parse(text))
            .collect()
    }

    pub(super) fn running(conn: &mut Connection) -> Result<Vec<Self>, DirectoryError> {
        let running = jobs::table.filter(jobs::claimed_until.gt(0)).select(jobs::job);
        eyrie_shared::on_backend!(conn, running.load::<String>(conn))?
            .iter()
            .map(|text| parse(text))
            .collect()
    }

    pub(super) fn find(conn: &mut Connection, id: i64) -> Result<Option<Self>, DirectoryError> {
        let text = eyrie_shared::on_backend!(
            conn,
            jobs::table.find(id).select(jobs::job).get_result::<String>(conn)
        );
        text.optional()?.map(|text| parse(&text)).transpose()
    }

    /// Fails unless it is still running.
    pub(super) fn live(conn: &mut Connection, id: i64) -> Result<Self, DirectoryError> {
        Self::find(conn, id)?
            .filter(|job| job.info.state == JobState::Running)
            .ok_or(DirectoryError::JobStopped)
    }

    /// Gives it the next id, and forgets the oldest that have ended.
    pub(super) fn insert(mut self, conn: &mut Connection) -> Result<Self, DirectoryError> {
        self.info.id =
            jobs::table.select(diesel::dsl::max(jobs::id)).get_result::<Option<i64>>(conn)?.unwrap_or(0) + 1;
        let old = jobs::id.le(self.info.id - REMEMBERED).and(jobs::claimed_until.eq(0));
        diesel::delete(jobs::table.filter(old)).execute(conn)?;
        self.save(conn).map(|()| self)
    }

    pub(super) fn save(&self, conn: &mut Connection) -> Result<(), DirectoryError> {
        let claimed_until = match self.info.state {
            JobState::Running if self.is_resumable => i64::MAX,
            JobState::Running => self.expires_at,
            _ => 0,
        };
        let (id, text) = (self.info.id, serde_json::to_string(self).map_err(DbError::unexpected)?);
        let drains = self.info.url.as_ref().map(BaseUrl::as_str);
        diesel::delete(jobs::table.find(id)).execute(conn)?;
        let row = (
            jobs::id.eq(id),
            jobs::drains.eq(drains),
            jobs::claimed_until.eq(claimed_until),
            jobs::job.eq(text),
        );
        Ok(diesel::insert_into(jobs::table).values(row).execute(conn).map(drop)?)
    }

    pub(super) fn end(&mut self, state: JobState, error: Option<String>, now: i64) {
        let info = &mut self.info;
        (info.state, info.error, info.ended_at, info.progress.seconds_left) = (state, error, Some(now), None);
    }

    /// A process that was killed could not say so itself.
    pub(super) fn seen_at(mut self, now: i64) -> Self {
        if self.info.state == JobState::Running && !self.is_resumable && self.expires_at <= now {
            self.end(
                JobState::Failed,
                Some("the process that ran it has ended; start it again to go on".into()),
                self.expires_at,
            );
        }
        self
    }
}

fn parse(text: &str) -> Result<Job, DirectoryError> {
    Ok(serde_json::from_str(text).map_err(DbError::unexpected)?)
}
