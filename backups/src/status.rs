//! How the cluster's backups stand. The directory keeps that, so every process tells the same.

use eyrie_node_assignment::BackupLog;
use serde::{Deserialize, Serialize};

use crate::cluster::Backups;
use crate::location::Location;
use crate::manifest::State;

#[derive(Serialize)]
pub struct Status {
    pub to: Option<Location>,
    pub running: bool,
    pub last: Option<Attempt>,
    /// When the last whole backup was begun, in Unix milliseconds.
    pub whole_at: Option<i64>,
    /// Seconds since then.
    pub whole_age: Option<i64>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Attempt {
    /// Unix milliseconds.
    pub at: i64,
    pub state: Outcome,
    pub backup: String,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Whole,
    Partial,
    Failed,
}

impl From<State> for Outcome {
    fn from(state: State) -> Self {
        if state == State::Whole { Self::Whole } else { Self::Partial }
    }
}

impl Attempt {
    pub(crate) fn last_in(log: &BackupLog) -> Option<Self> {
        serde_json::from_str(log.last_attempt.as_deref()?).ok()
    }

    pub(crate) fn record(&self, log: &mut BackupLog) {
        log.last_attempt = serde_json::to_string(self).ok();
        if self.state == Outcome::Whole {
            log.whole_at = Some(self.at);
        }
    }
}

impl Backups {
    pub async fn status(&self) -> anyhow::Result<Status> {
        let (log, now) = (self.directory()?.store.backup_log().await?, self.clock.millis());
        let (last, whole_age) = (Attempt::last_in(&log), log.whole_at.map(|at| (now - at).max(0) / 1000));
        let mut warnings = Vec::new();
        if let Some(Attempt { state, problem: Some(problem), .. }) = &last {
            let verb = if *state == Outcome::Failed { "failed" } else { "is partial" };
            warnings.push(format!("the last backup {verb}: {problem}"));
        }
        match (&self.settings, whole_age) {
            (None, None) => warnings
                .push("there is no backup; give the settings of a token server a [backup] section".into()),
            (Some(_), None) => {
                warnings.push("there is no whole backup yet; make one now (`eyrie backup`)".into())
            }
            (settings, Some(age)) => {
                // A backup itself takes time.
                let every = settings.as_ref().map_or(86_400, |settings| i64::from(settings.every.get()));
                if age > 2 * every + 3600 {
                    warnings.push(format!("the last whole backup is {} hours old", age / 3600));
                }
            }
        }
        if let Some(folder) = self.settings.as_ref().and_then(|settings| settings.to.path()) {
            let is_beside = |file| disk_of(file).is_some_and(|disk| Some(disk) == disk_of(folder));
            if let Some(store) = self.stores.iter().find(|store| store.url.file().is_some_and(is_beside)) {
                warnings.push(format!(
                    "{} is on the same disk as the {}, and would be lost with it; set `backup.to` to another disk, or to S3",
                    folder.display(),
                    store.label()
                ));
            }
        }
        let to = self.settings.as_ref().map(|settings| settings.to.clone());
        Ok(Status { to, running: log.is_running(now), last, whole_at: log.whole_at, whole_age, warnings })
    }
}

/// The file system that has this path, or would have it.
#[cfg_attr(not(unix), allow(unused_variables))]
fn disk_of(path: &std::path::Path) -> Option<u64> {
    #[cfg(unix)]
    return (std::path::absolute(path).ok()?.ancestors())
        .find_map(|folder| folder.metadata().ok())
        .map(|found| std::os::unix::fs::MetadataExt::dev(&found));
    #[cfg(not(unix))]
    None
}
