//! The packages that were added lately, as shards read them from the commons for their pushes.

use std::time::Duration;

use diesel::prelude::*;
use eyrie_node_core::commons::{Caller, Duties, Operation};
use eyrie_node_core::{Connection, Error, Uid};
use serde::{Deserialize, Serialize};

use super::schema::{change_counter, changes, collections, subscriptions};

/// A change is retried until it is this old, and is then swept.
pub(super) const LIFETIME_MS: i64 = 24 * 3600 * 1000;
/// Subscribers in a page, and push tokens in a call.
pub(super) const PAGE: usize = 1000;
const SWEEP_PAUSE: Duration = Duration::from_secs(600);

/// The changes that follow `seen`. Without that, a shard starts at the present.
#[derive(Serialize, Deserialize)]
pub(super) struct ListChanges {
    pub seen: Option<i64>,
}

/// The next subscribers who should hear of one change.
#[derive(Serialize, Deserialize)]
pub(super) struct ListSubscribers {
    pub change: i64,
    pub after: Uid,
}

/// The next changes to the collections that one user subscribes to.
#[derive(Serialize, Deserialize)]
pub(super) struct ListMissed {
    pub uid: Uid,
    pub after: i64,
}

#[derive(Queryable, Serialize, Deserialize)]
pub(super) struct Addition {
    pub change: i64,
    /// Its public identifier.
    pub collection: String,
    /// A JSON array.
    pub added: String,
}

pub(super) fn add_duties(duties: &mut Duties) {
    duties.serve::<ListChanges>().serve::<ListSubscribers>().serve::<ListMissed>();
    duties.signal("SELECT last_id FROM change_counter").sweep(
        "sweeping old changes",
        SWEEP_PAUSE,
        |conn, now| {
            Ok(changes::table
                .filter(changes::created_at.lt(now - LIFETIME_MS))
                .count()
                .get_result::<i64>(conn)?
                > 0)
        },
        |conn, now| {
            Ok(diesel::delete(changes::table.filter(changes::created_at.lt(now - LIFETIME_MS)))
                .execute(conn)
                .map(drop)?)
        },
    );
}

impl Operation for ListChanges {
    const NAME: &'static str = "list-changes";
    /// Their ids, and the id up to which that list is complete.
    type Reply = (Vec<i64>, i64);

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        let last: i64 = change_counter::table.select(change_counter::last_id).get_result(commons)?;
        let unseen = changes::table.filter(changes::id.gt(self.seen.unwrap_or(last)));
        let ids: Vec<i64> = unseen.order(changes::id).limit(PAGE as i64).select(changes::id).load(commons)?;
        let reached = ids.last().filter(|_| ids.len() == PAGE).map_or(last, |id| *id);
        Ok((ids, reached))
    }
}

impl Operation for ListSubscribers {
    const NAME: &'static str = "list-subscribers";
    /// `None` if the change was swept, or its collection deleted.
    type Reply = Option<(Addition, Vec<Uid>)>;

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        let change = changes::table
            .inner_join(collections::table.on(collections::seq.eq(changes::collection)))
            .filter(changes::id.eq(self.change))
            .select((collections::seq, (changes::id, collections::id, changes::added)));
        let Some((seq, addition)) = change.get_result::<(i64, Addition)>(commons).optional()? else {
            return Ok(None);
        };
        let rest = subscriptions::table
            .filter(subscriptions::collection.eq(seq).and(subscriptions::uid.gt(self.after)));
        Ok(Some((
            addition,
            rest.order(subscriptions::uid).limit(PAGE as i64).select(subscriptions::uid).load(commons)?,
        )))
    }
}

impl Operation for ListMissed {
    const NAME: &'static str = "list-missed";
    type Reply = Vec<Addition>;

    fn user(&self) -> Option<Uid> {
        Some(self.uid)
    }

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        let theirs = changes::table
            .inner_join(collections::table.on(collections::seq.eq(changes::collection)))
            .inner_join(subscriptions::table.on(subscriptions::collection.eq(changes::collection)))
            .filter(subscriptions::uid.eq(self.uid).and(changes::id.gt(self.after)));
        Ok(theirs
            .order(changes::id)
            .limit(100)
            .select((changes::id, collections::id, changes::added))
            .load(commons)?)
    }
}
