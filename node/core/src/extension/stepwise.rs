//! Changes that are too large for one transaction, and must still happen whole.

use std::sync::Arc;
use std::time::Duration;

use eyrie_shared::Uid;
use eyrie_shared::db::{Connection, Database};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Setup, Trigger};
use crate::error::Error;
use crate::gate::unfinished;

pub(crate) const RESUMING_PAUSE: Duration = Duration::from_secs(1);

type Step<Detail> = Arc<dyn Fn(&mut Connection, Uid, &Detail) -> Result<bool, Error> + Send + Sync>;

type Finale = Arc<dyn Fn(Uid) -> BoxFuture<'static, Result<(), Error>> + Send + Sync>;

/// A large change to one user's rows, made in short transactions so that no other user waits for it.
///
/// Once it has begun it always finishes, after a hang-up or a crash too. The user's other requests wait
/// meanwhile, as during a move, so nobody sees a part of it. [`Setup::stepwise_write`] makes one.
pub struct StepwiseWrite<Detail> {
    shard: Database,
    kind: Arc<str>,
    step: Step<Detail>,
    /// Runs after the last step, while the user still waits.
    finale: Option<Finale>,
}
impl Setup {
    /// Defines a [`StepwiseWrite`]. `step` does a little of it, and tells whether that was the last. `name` and
    /// the details are stored, so keep them readable for later versions.
    pub fn stepwise_write<Detail: Serialize + DeserializeOwned + 'static>(
        &mut self,
        name: &str,
        step: impl Fn(&mut Connection, Uid, &Detail) -> Result<bool, Error> + Send + Sync + 'static,
    ) -> StepwiseWrite<Detail> {
        let (shard, kind) = (self.context().stores().shard.clone(), format!("{}/{name}", self.extension));
        let write = StepwiseWrite::new(&shard, &kind, Arc::new(step), None);
        let own = write.clone();
        self.repeat_after(
            Trigger::Shard,
            &format!("finishing writes of the kind {}", own.kind),
            RESUMING_PAUSE,
            move |_| own.clone().finish_all(),
        );
        write
    }
}

impl<Detail: Serialize + DeserializeOwned + 'static> StepwiseWrite<Detail> {
    pub(crate) fn new(shard: &Database, kind: &str, step: Step<Detail>, finale: Option<Finale>) -> Self {
        Self { shard: shard.clone(), kind: kind.into(), step, finale }
    }

    /// Call it inside the user's write, and then await [`StepwiseWrite::finish`].
    pub fn begin(&self, conn: &mut Connection, uid: Uid, detail: &Detail) -> Result<(), Error> {
        Ok(unfinished::begin(
            conn,
            uid,
            &self.kind,
            &serde_json::to_string(detail).map_err(Error::internal)?,
        )?)
    }

    /// Runs the steps that are left, if any. If this is dropped or fails, the node runs them in the background.
    pub async fn finish(&self, uid: Uid) -> Result<(), Error> {
        loop {
            let (kind, step, has_finale) =
                (Arc::clone(&self.kind), Arc::clone(&self.step), self.finale.is_some());
            let advance = move |conn: &mut Connection| {
                let Some((id, detail)) = unfinished::lock(conn, uid, &kind)? else { return Ok(None) };
                let is_done = step(conn, uid, &serde_json::from_str(&detail).map_err(Error::internal)?)?;
                (is_done && !has_finale).then(|| unfinished::end(conn, uid, id)).transpose()?;
                Ok::<_, Error>(Some((id, is_done)))
            };
            match (self.shard.write_repeatable(uid.get(), advance).await?, &self.finale) {
                (Some((_, false)), _) => self.shard.checkpoint().await,
                (Some((id, true)), Some(finale)) => {
                    finale(uid).await?;
                    return self
                        .shard
                        .write_repeatable(uid.get(), move |conn| Ok(unfinished::end(conn, uid, id)?))
                        .await;
                }
                _ => return Ok(()),
            }
        }
    }

    pub(crate) async fn finish_all(self) -> Result<(), Error> {
        let kind = Arc::clone(&self.kind);
        let uids = self.shard.read(move |conn| unfinished::users(conn, &kind).map_err(Error::from)).await?;
        futures_util::future::join_all(uids.into_iter().map(|uid| self.finish(uid)))
            .await
            .into_iter()
            .collect()
    }
}

impl<Detail> Clone for StepwiseWrite<Detail> {
    fn clone(&self) -> Self {
        Self {
            shard: self.shard.clone(),
            kind: Arc::clone(&self.kind),
            step: Arc::clone(&self.step),
            finale: self.finale.clone(),
        }
    }
}
