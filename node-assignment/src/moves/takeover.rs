//! Ending the moves that other processes have begun.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::directory::{counters, moves};
use eyrie_shared::{Tasks, Uid};

use super::mover::{Mover, Outcome};
use super::{Move, Moves, Progress, Rate, Unfinished};
use crate::error::DirectoryError;

const WATCH_PAUSE: Duration = Duration::from_millis(100);

impl Moves {
    pub async fn unfinished(&self) -> Result<Vec<Unfinished>, DirectoryError> {
        self.store.snapshot(|conn| Ok(Unfinished::all(conn)?)).await
    }

    /// A value that changes when any move begins; `None` while one is unfinished.
    pub async fn counter(&self) -> Result<Option<i64>, DirectoryError> {
        self.store
            .snapshot(|conn| {
                let begun =
                    counters::table.find("moves").select(counters::value).get_result(conn).optional()?;
                Ok((moves::table.count().get_result::<i64>(conn)? == 0).then_some(begun.unwrap_or(0)))
            })
            .await
    }

    /// For a backup that holds its lease: waits for the moves under way to end, and gives [`Moves::counter`].
    pub async fn settle(&self) -> Result<Option<i64>, DirectoryError> {
        for earlier in self.unfinished().await? {
            self.see_through(&earlier.begun, earlier.rate(), &Progress::default()).await?;
        }
        // An old shard keeps a user's rows until it hears that they have moved.
        self.gates.deliver_waiting().await;
        self.counter().await
    }

    /// Goes on with each move whose lease has run out, in a task of its own, so that a long copy keeps
    /// no fenced user waiting.
    pub(crate) async fn take_over_deserted(&self, tasks: &Tasks) -> Result<(), DirectoryError> {
        // The usual answer, without waking another thread for it.
        if self
            .store
            .read(|conn| Ok(moves::table.select(moves::uid).limit(1).load::<Uid>(conn)?))
            .await?
            .is_empty()
        {
            return Ok(());
        }
        let now = self.store.clock.millis();
        for deserted in self.unfinished().await?.into_iter().filter(|unfinished| unfinished.is_deserted(now))
        {
            let (moves, Move { uid, to_url, .. }) = (self.clone(), deserted.begun.clone());
            tasks.background(async move {
                let error = match moves.take_over(uid, deserted.rate(), &Progress::default()).await {
                    Ok(None) => return,
                    Ok(Some(mut outcome)) => outcome.errors.pop(),
                    Err(error) => Some(error),
                };
                tracing::info!(%uid, to = to_url, error = error.map(|error| error.to_string()), "ended an interrupted move");
            });
        }
        Ok(())
    }

    pub(super) async fn unfinished_of(&self, uid: Uid) -> Result<Option<Unfinished>, DirectoryError> {
        self.store.read(move |conn| Ok(Unfinished::of(conn, &[uid])?.pop())).await
    }

    /// Returns once this move has ended, either way. It watches while another mover holds the lease,
    /// and takes over when that runs out.
    pub(super) async fn see_through(
        &self,
        begun: &Move,
        rate: Rate,
        progress: &Progress,
    ) -> Result<(), DirectoryError> {
        let uid = begun.uid;
        while let Some(unfinished) =
            self.unfinished_of(uid).await?.filter(|now| now.begun.number == begun.number)
        {
            if let Some((copied, total)) = unfinished.bytes_copied.zip(unfinished.bytes_total) {
                progress.note_copy(uid, copied.unsigned_abs(), total.unsigned_abs());
            }
            if !unfinished.is_deserted(self.store.clock.millis())
                || self.take_over(uid, rate, progress).await?.is_none()
            {
                tokio::time::sleep(WATCH_PAUSE).await;
            }
        }
        progress.note_end(&[uid], 0, 0);
        Ok(())
    }

    /// `None` if the user has no move whose lease has run out.
    async fn take_over(
        &self,
        uid: Uid,
        rate: Rate,
        progress: &Progress,
    ) -> Result<Option<Outcome>, DirectoryError> {
        let (mover, now) = (Mover::new(self, rate, progress), self.store.clock.millis());
        let lease = mover.lease;
        let Some(deserted) = self.store.change(move |conn| Ok(lease.take_over(conn, uid, now)?)).await?
        else {
            return Ok(None);
        };
        mover.finish(&[deserted.begun], deserted.bytes_total.map(i64::unsigned_abs)).await.map(Some)
    }
}
