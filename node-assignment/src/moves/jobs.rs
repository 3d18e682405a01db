//! Starting, running, stopping and resuming drains and rebalances.

use std::num::NonZeroU8;
use std::time::Duration;

use eyrie_shared::db::Connection;
use eyrie_shared::{Tasks, Uid, random_id};

use super::job::{Job, JobInfo, JobState};
use super::{Goal, Moves, Progress, ProgressReport, Rate, Source, Unfinished, bookkeeping};
use crate::error::DirectoryError;

const LEASE_MS: i64 = 5_000;
const REPORTING_PAUSE: Duration = Duration::from_millis(500);

/// Who runs a job.
#[derive(Clone, Copy)]
pub enum Runner {
    Command,
    /// With the number of users that it expects to move.
    Server(i64),
}

impl Moves {
    /// The newest first.
    pub async fn jobs(&self) -> Result<Vec<JobInfo>, DirectoryError> {
        let now = self.store.clock.millis();
        Ok(self.store.read(Job::all).await?.into_iter().map(|job| job.seen_at(now).info).collect())
    }

    /// Records a job, for [`Moves::run_job`].
    pub async fn begin_job(
        &self,
        goal: &Goal,
        concurrency: NonZeroU8,
        rate: Rate,
        runner: Runner,
    ) -> Result<Job, DirectoryError> {
        let now = self.store.clock.millis();
        let (kind, url) = match goal {
            Goal::Drain { url, .. } => ("drain", Some(url.clone())),
            Goal::Rebalance(_) => ("rebalance", None),
        };
        let (is_servers, total) = match runner {
            Runner::Command => (false, 0),
            Runner::Server(users) => (true, users.unsigned_abs()),
        };
        let info = JobInfo {
            id: 0,
            kind: kind.to_owned(),
            service: goal.service(),
            url,
            state: JobState::Running,
            error: None,
            progress: ProgressReport { total, ..ProgressReport::default() },
            started_at: now,
            ended_at: None,
        };
        let job = Job {
            info,
            concurrency,
            rate,
            is_resumable: is_servers && matches!(goal.source(), Source::OldNode),
            was_resumed: false,
            holder: random_id(),
            expires_at: now + LEASE_MS,
            spared: Vec::new(),
            nodes: Vec::new(),
        };
        let insert = move |conn: &mut Connection| {
            // Two plans at once could each undo the other's work.
            if is_servers
                && Job::running(conn)?
                    .into_iter()
                    .any(|other| other.seen_at(now).info.state == JobState::Running)
            {
                return Err(DirectoryError::Conflict(
                    "another drain or rebalance is running; wait for it, or stop it".into(),
                ));
            }
            job.clone().insert(conn)
        };
        self.store.change(insert).await
    }

    /// Returns when the goal is reached, or the job has failed or is stopped.
    pub async fn run_job(&self, job: &Job, goal: &Goal, progress: &Progress) -> Result<(), DirectoryError> {
        progress.start_from(job.info.progress);
        let report = async {
            loop {
                tokio::time::sleep(REPORTING_PAUSE).await;
                // If the directory stays down, the moves fail by themselves.
                if let Ok(false) = self.update_job(job, progress, None).await {
                    return Err(DirectoryError::JobStopped);
                }
            }
        };
        let outcome = tokio::select! {
            outcome = self.move_many(job, goal, progress) => outcome,
            stopped = report => stopped,
        };
        let noted =
            self.update_job(job, progress, Some(outcome.as_ref().err().map(ToString::to_string))).await;
        outcome.and(noted.map(drop))
    }

    /// Ends a job at once, whoever runs it, and undoes its moves that are under way.
    pub async fn stop_job(&self, id: i64) -> Result<JobInfo, DirectoryError> {
        let now = self.store.clock.millis();
        let stop = move |conn: &mut Connection| {
            let mut job = Job::find(conn, id)?.ok_or(DirectoryError::NoSuchJob(id))?;
            if job.info.state != JobState::Running {
                return Err(DirectoryError::Conflict(format!("job {id} has ended already")));
            }
            job.end(JobState::Stopped, None, now);
            job.save(conn)?;
            // It may have been waiting for the moves of a job that was killed.
            let mut running = Job::running(conn)?;
            running.retain(|job| job.is_resumable || job.expires_at > now);
            let is_orphan = |found: &Unfinished| {
                found.begun.job != 0 && running.iter().all(|job| job.info.id != found.begun.job)
            };
            let mut undone: Vec<Uid> = Vec::new();
            for Unfinished { begun, holder, .. } in Unfinished::all(conn)?.into_iter().filter(is_orphan) {
                bookkeeping::end(conn, std::slice::from_ref(&begun), holder, false, now)?;
                undone.push(begun.uid);
            }
            Ok((job.info, undone))
        };
        let (info, undone) = self.store.change(stop).await?;
        if !undone.is_empty() {
            self.gates.deliver_to(undone, None).await;
        }
        Ok(info)
    }

    /// Goes on with each job whose server has stopped.
    pub(crate) async fn resume_deserted_jobs(&self, tasks: &Tasks) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        for id in self
            .store
            .read(Job::running)
            .await?
            .into_iter()
            .filter(|job| job.expires_at <= now)
            .map(|job| job.info.id)
        {
            let take_over = move |conn: &mut Connection| {
                let Some(job) = Job::find(conn, id)?.filter(|job| job.expires_at <= now) else {
                    return Ok(None);
                };
                let job = Job {
                    holder: random_id(),
                    expires_at: now + LEASE_MS,
                    was_resumed: true,
                    ..job.seen_at(now)
                };
                job.save(conn).map(|()| Some(job))
            };
            if let Some(job) =
                self.store.change(take_over).await?.filter(|job| job.info.state == JobState::Running)
            {
                tracing::info!(job = id, "going on with an interrupted {}", job.info.kind);
                let service = job.info.service;
                let drain = |url| Goal::Drain { service, url, source: Source::OldNode };
                let goal = job.info.url.clone().map_or(Goal::Rebalance(service), drain);
                self.run_in_background(job, goal, tasks);
            }
        }
        Ok(())
    }

    /// For a directory that has come from a backup: the operator may have stopped its jobs since.
    pub async fn stop_all_jobs(&self) -> Result<(), DirectoryError> {
        let now = self.store.clock.millis();
        let stop = move |conn: &mut Connection| {
            Job::running(conn)?.into_iter().try_for_each(|mut job| {
                job.end(JobState::Stopped, None, now);
                job.save(conn)
            })
        };
        self.store.change(stop).await
    }

    pub(crate) fn run_in_background(&self, job: Job, goal: Goal, tasks: &Tasks) {
        let moves = self.clone();
        tasks.background(async move {
            if let Err(error) = moves.run_job(&job, &goal, &Progress::default()).await {
                tracing::warn!(job = job.info.id, %error, "a {} ended short of its goal", job.info.kind);
            }
        });
    }

    /// Stores the progress, and any `end` with its error. Tells whether the job was still this runner's to go on with.
    async fn update_job(
        &self,
        job: &Job,
        progress: &Progress,
        end: Option<Option<String>>,
    ) -> Result<bool, DirectoryError> {
        let (id, holder, report, now) =
            (job.info.id, job.holder, progress.report(), self.store.clock.millis());
        let update = move |conn: &mut Connection| {
            let Some(mut job) = Job::find(conn, id)?.filter(|job| job.holder == holder) else {
                return Ok(false);
            };
            let is_running = job.info.state == JobState::Running;
            job.info.progress =
                ProgressReport { seconds_left: report.seconds_left.filter(|_| is_running), ..report };
            job.expires_at = now + LEASE_MS;
            if let Some(error) = end.clone().filter(|_| is_running) {
                job.end(if error.is_some() { JobState::Failed } else { JobState::Done }, error, now);
            }
            job.save(conn).map(|()| is_running)
        };
        self.store.change(update).await
    }
}
