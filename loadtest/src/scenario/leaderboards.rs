//! Players who add to their score on the `sum` leaderboard `load`, and look at the ranking.

use std::time::{Duration, Instant};

use serde::Deserialize;

use crate::connection::Connections;
use crate::user::{Cause, User, parse};

pub(crate) const BOARD: &str = "load";
/// A ranking may be 2 s old. After an overload it is given longer.
const PUBLISHING_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
struct Page {
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    rank: u64,
    score: u64,
    you: bool,
}

pub(super) async fn act(user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
    match rand::random_range(0..4) {
        0 => read(user, connections, "limit=20").await.map(drop),
        1 => read(user, connections, "around=me&limit=11").await.map(drop),
        _ => submit(user, connections, rand::random()).await,
    }
}

/// The points follow from the key, so that a score can be sent again.
pub(super) async fn submit(user: &mut User, connections: &mut Connections, key: u64) -> Result<(), Cause> {
    let (points, path) = (key % 100 + 1, format!("/leaderboards/{BOARD}"));
    let body = format!(r#"{{"score":{points},"name":"Load test"}}"#);
    let outcome =
        user.call(connections, ["POST", &path, &body], &format!("idempotency-key: {key:x}\r\n")).await;
    match outcome {
        Ok(_) => user.acknowledged += points,
        Err(_) => user.unsettled.push(key),
    }
    outcome.map(drop)
}

/// Settles the scores that may or may not have counted, and checks that the board comes to show their sum.
pub(super) async fn check(
    user: &mut User,
    connections: &mut Connections,
    run_ended: Instant,
) -> Result<(), Cause> {
    let deadline =
        PUBLISHING_PATIENCE + if user.unsettled.is_empty() { Duration::ZERO } else { run_ended.elapsed() };
    for key in std::mem::take(&mut user.unsettled) {
        submit(user, connections, key).await?;
    }
    loop {
        let is_right = read(user, connections, "around=me&limit=3").await? == Some(user.acknowledged);
        if is_right || run_ended.elapsed() > deadline {
            return user.ledger.judge(is_right);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Checks the order of a page, and gives the user's own score if it is there.
async fn read(user: &mut User, connections: &mut Connections, query: &str) -> Result<Option<u64>, Cause> {
    let Page { entries } =
        parse(&user.call(connections, ["GET", &format!("/leaderboards/{BOARD}?{query}"), ""], "").await?)?;
    user.ledger.judge(
        entries.is_sorted_by(|ahead, next| ahead.rank + 1 == next.rank && ahead.score >= next.score),
    )?;
    Ok(entries.iter().find(|entry| entry.you).map(|entry| entry.score))
}
