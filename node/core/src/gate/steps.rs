//! What one of the directory's calls does to a gate, and to the data behind it.

use axum::http::StatusCode;
use eyrie_shared::gate::State::{Fenced, Gone, Missing, Open};
use eyrie_shared::gate::{GateCall, GateView, Step};

use super::admission::are_two_accounts;
use crate::error::Error;

/// What must happen to the user's rows, in the transaction that saves the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataChange {
    Keep,
    /// Store the rows that came with the call.
    Load,
    Drop,
}

/// Whether the gate is that of the call's account.
pub(crate) fn is_meant(gate: &GateView, call: &GateCall) -> bool {
    !are_two_accounts(gate.account, call.account)
}

/// Gives the gate after `call`. A call that is late or repeated can only raise the epoch.
pub(crate) fn apply(before: GateView, call: &GateCall) -> Result<(GateView, DataChange), Error> {
    if !is_meant(&before, call) {
        return Ok((before, DataChange::Keep));
    }
    let mut gate = GateView { account: before.account.max(call.account), ..before };
    if call.epoch > gate.epoch {
        (gate.epoch, gate.reason) = (call.epoch, call.reason);
    }
    if (call.move_number, call.step) <= (before.move_number, before.step) {
        return Ok((gate, DataChange::Keep));
    }
    // If both ends of a move were one shard, its only copy would be dropped. The mover compares
    // shard ids first, so this guards against a URL that was pointed elsewhere since.
    let is_source = (before.move_number, before.step) == (call.move_number, Step::Fence);
    let lacks_data = before.state == Missing || before.last_step() < (call.arrival, Step::Load);
    let (state, data) = match call.step {
        Step::None => return Ok((gate, DataChange::Keep)),
        Step::Load if is_source => return Err(Error::internal("a move's two ends are one shard")),
        Step::Fence if before.state == Missing => {
            let why = format!(
                "the data of uid {} is missing; `eyrie users restore` brings it back, and `--abandon-data` moves them without it",
                call.uid
            );
            return Err(Error::new(StatusCode::CONFLICT, "cannot-move", why));
        }
        Step::Fence => (Fenced, DataChange::Keep),
        Step::Load => (Fenced, DataChange::Load),
        Step::Discard if before.state == Fenced && !is_source => (Gone, DataChange::Drop),
        Step::Discard | Step::Abandon => (Gone, DataChange::Keep),
        Step::Release | Step::Erase => (Gone, DataChange::Drop),
        Step::Open if call.arrival > 0 && lacks_data => (Missing, DataChange::Keep),
        Step::Open => (Open, DataChange::Keep),
    };
    Ok((GateView { state, move_number: call.move_number, step: call.step, ..gate }, data))
}
