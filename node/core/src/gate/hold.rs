//! Holding a request while its user's gate is fenced. Most moves end within milliseconds, and a
//! client that gets 503 may stay away for many minutes.

use std::time::{Duration, Instant};

use eyrie_shared::db::Database;

use super::{GateClaims, check};
use crate::error::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(16);

/// Runs `attempt`, and again if it met a fence that was lifted within `hold`.
pub(crate) async fn holding<T, Attempt: Future<Output = Result<T, Error>>>(
    shard: &Database,
    claims: GateClaims,
    hold: Duration,
    attempt: impl Fn() -> Attempt,
) -> Result<T, Error> {
    let mut deadline = None;
    loop {
        match attempt().await {
            Err(error) if error.is_passing() && !hold.is_zero() => {
                Box::pin(wait(shard, claims, *deadline.get_or_insert_with(|| Instant::now() + hold))).await?
            }
            outcome => return outcome,
        }
    }
}

/// Asks the database, since the call that lifts the fence may reach another replica.
async fn wait(shard: &Database, claims: GateClaims, deadline: Instant) -> Result<(), Error> {
    tracing::debug!(uid = %claims.uid, "holding a request until its user's move ends");
    let mut pause = FIRST_PAUSE;
    loop {
        tokio::time::sleep(pause).await;
        match shard.read(move |conn| check(conn, claims)).await {
            Err(error) if error.is_passing() && Instant::now() < deadline => {
                pause = LONGEST_PAUSE.min(pause * 2)
            }
            outcome => return outcome,
        }
    }
}
