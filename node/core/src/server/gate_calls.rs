//! The transactions that the directory's gate calls take, and what follows them.

use std::collections::HashSet;
use std::sync::Arc;

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::{GateCall, GateReply, GateView, Handout, Step};
use futures_util::future::try_join_all;

use super::Server;
use crate::error::Error;
use crate::extension::Event;
use crate::user_data::{Catalog, calls};

impl Server {
    pub(super) async fn apply_calls(
        self: &Arc<Self>,
        all: Arc<[GateCall]>,
        handout: Handout,
    ) -> Result<Vec<GateReply>, Error> {
        if all.iter().any(|call| (call.step == Step::Load) != call.data.is_some()) {
            return Err(Error::bad_request("`data` comes with the step `load`, and only with it"));
        }
        if all.is_empty() || all.iter().map(|call| call.uid).collect::<HashSet<_>>().len() < all.len() {
            return Err(Error::bad_request("a list of calls needs at least one, and each for another user"));
        }
        let hands_out = handout == Handout::IfSmall && all.iter().any(|call| call.step == Step::Fence);
        if hands_out {
            let (own, all) = (Arc::clone(self), Arc::clone(&all));
            let refusals =
                self.stores.shard.snapshot(move |conn| calls::refuse_if_large(conn, &own.catalog, &all));
            if let Some(refusals) = refusals.await? {
                return Ok(refusals);
            }
        }
        let gates = self.step_gates(&all).await?;
        try_join_all(all.iter().map(|call| self.follow_step(call.uid, call.step))).await?;
        if hands_out {
            let own = Arc::clone(self);
            return self.stores.shard.snapshot(move |conn| calls::hand_out(conn, &own.catalog, &all)).await;
        }
        Ok(gates.into_iter().map(|gate| GateReply { gate, data: None, too_large: false }).collect())
    }

    async fn step_gates(self: &Arc<Self>, all: &Arc<[GateCall]>) -> Result<Vec<GateView>, Error> {
        let (own, key, all) =
            (Arc::clone(self), all.first().map(|call| call.uid).unwrap_or_default(), Arc::clone(all));
        let apply = move |conn: &mut Connection, catalog: &Catalog| {
            let prepare = |conn: &mut Connection, uid| {
                own.hooks.move_preparers.iter().try_for_each(|prepare| prepare(conn, uid))
            };
            let notify = |conn: &mut Connection, notice, uids: &[Uid]| {
                own.hooks.notice_handlers.iter().try_for_each(|handle| handle(conn, notice, uids))
            };
            calls::apply(conn, catalog, &all, prepare, notify)
        };
        self.write_on_clean_slate(key, apply).await
    }

    /// If this fails, the directory calls again.
    async fn follow_step(self: &Arc<Self>, uid: Uid, step: Step) -> Result<(), Error> {
        match step {
            // An erasure is confirmed only when it is complete. Other rows are dropped in the background.
            Step::Erase => {
                self.finish_dropping(uid).await?;
                self.finish_erasure(uid).await
            }
            Step::Load => self.announce(Event::Arrived(uid)).await,
            _ => Ok(()),
        }
    }
}
