//! The stretches of a user's history in which this store issued no version.
//!
//! Versions follow the clock. So if an older copy takes the shard's place, the versions that were lost lie
//! between the user's last version in that copy and their next. Noting this gap after anything that may have
//! changed the copy lets a `since` from it be recognised, however much is written later.

use std::sync::{Arc, Mutex};

use diesel::prelude::*;
use eyrie_node_core::{Connection, Context, Uid};
use eyrie_shared::db::Sql;
use eyrie_shared::{lock, on_backend};

pub(super) const TABLE: &str = "eyrie_record_gaps";
/// Only the operator's restarts and moves add gaps. Beyond this many, the horizon moves past the oldest.
const REMEMBERED_GAPS: i64 = 1000;
/// The clock is read several times a second, so a longer step means that it jumped or the machine was suspended.
const LONGEST_STEP_MS: i64 = 2000;

diesel::table! {
    #[sql_name = "eyrie_record_gaps"]
    gaps (uid, after_version) {
        uid -> BigInt,
        after_version -> BigInt,
        next_version -> BigInt,
    }
}

/// Since when this process has surely been writing to one and the same copy of the shard.
#[derive(Clone)]
pub(super) struct Continuity {
    node: Context,
    state: Arc<Mutex<Run>>,
}

struct Run {
    began_at: i64,
    seen_at: i64,
    connections: u64,
}

impl Continuity {
    pub fn new(node: Context) -> Self {
        let run = Run { began_at: node.now(), seen_at: node.now(), connections: node.shard_connections() };
        Self { node, state: Arc::new(Mutex::new(run)) }
    }

    /// The lowest version that the present run can have issued.
    pub fn first_version(&self) -> i64 {
        let (mut run, now, connections) = (lock(&self.state), self.node.now(), self.node.shard_connections());
        if connections != run.connections || now - run.seen_at > LONGEST_STEP_MS {
            run.began_at = now;
        }
        (run.seen_at, run.connections) = (now, connections);
        version_at(run.began_at)
    }

    /// Whether a write that follows `version` leaves a gap that must be noted. Call it inside that write.
    pub fn is_broken_after(&self, version: i64) -> bool {
        (1..self.first_version()).contains(&version)
    }
}

/// Versions keep up with the clock, in microseconds. So they still rise after the user's rows were erased, left
/// behind, or restored from a backup.
pub(super) fn version_at(now: i64) -> i64 {
    now.saturating_mul(1000).min(1 << 52)
}

/// Notes that the user had no version between `after` and `next`. Gives the horizon that this calls for.
pub(super) fn note(conn: &mut Connection, uid: Uid, after: i64, next: i64) -> QueryResult<i64> {
    let insert = Sql::new(format!("INSERT INTO {TABLE} (uid, after_version, next_version) VALUES (?, ?, ?)"));
    let or_replace = conn.dialect().or_replace("uid, after_version", &["next_version"]);
    insert.bind(uid).bind(after).bind(next).push(&or_replace).execute(conn)?;

    let own = gaps::table.filter(gaps::uid.eq(uid));
    let surplus =
        own.order(gaps::after_version.desc()).select(gaps::next_version).limit(1).offset(REMEMBERED_GAPS);
    let Some(horizon) = on_backend!(conn, surplus.get_result::<i64>(conn)).optional()? else { return Ok(0) };
    diesel::delete(own.filter(gaps::next_version.le(horizon))).execute(conn).map(|_| horizon)
}

/// The version before the gap that `version` lies in, if it lies in one.
pub(super) fn start_of(conn: &mut Connection, uid: Uid, version: i64) -> QueryResult<Option<i64>> {
    let earlier = gaps::table.filter(gaps::uid.eq(uid).and(gaps::after_version.lt(version)));
    let nearest = earlier.order(gaps::after_version.desc()).select((gaps::after_version, gaps::next_version));
    let nearest: Option<(i64, i64)> = on_backend!(conn, nearest.first(conn)).optional()?;
    // A listing may give the version just below a deletion's.
    Ok(nearest.filter(|(_, next)| version < next - 1).map(|(after, _)| after))
}
