//! The age and the state of the last backup.

use std::time::Duration;

use eyrie_backups::{Backups, Outcome};
use indicatif::HumanDuration;

use super::{Findings, Level};

impl Findings {
    pub(super) async fn check_backups(&mut self, backups: &Backups) -> anyhow::Result<()> {
        let status = backups.status().await?;
        if let Some(age) = status.whole_age {
            let age = HumanDuration(Duration::from_secs(age.unsigned_abs()));
            self.add(Level::Ok, "backups", format!("the last whole one is {age} old"));
        }
        // A failure is the first warning.
        let mut has_failed = status.last.is_some_and(|last| last.state == Outcome::Failed);
        for warning in status.warnings {
            self.add(
                if std::mem::take(&mut has_failed) { Level::Error } else { Level::Warning },
                "backups",
                warning,
            );
        }
        if let Some(to) = status.to {
            match backups.list().await {
                Err(error) => self.add(Level::Error, "backups", crate::output::explain(&error)),
                Ok(all) => {
                    if status.whole_at.is_some() && all.iter().all(|listed| listed.state != "whole") {
                        self.add(
                            Level::Warning,
                            "backups",
                            format!("{to} holds no whole backup; `eyrie backup` makes one now"),
                        );
                    }
                    for listed in all.into_iter().filter(|listed| listed.state == "damaged") {
                        self.add(Level::Warning, "backups", listed.problem.unwrap_or_default());
                    }
                }
            }
        }
        Ok(())
    }
}
