//! Copying small users in one call, which they share.

use eyrie_shared::gate::{GateCall, GateReply, Handout, Step};

use super::bookkeeping::gate_calls;
use super::{Move, Moves};
use crate::error::DirectoryError;
use crate::nodes::client::until_dropped;
use crate::users::Account;

/// What came of trying to copy users in one call.
pub(super) enum Whole {
    Copied { bytes: u64 },
    TooLarge { is_fenced: bool },
}

impl Moves {
    /// Fences the users and copies them in one call. It succeeds once the new shard has stored their data
    /// and checked it against what was sent.
    pub(super) async fn copy_whole(
        &self,
        group: &[Move],
        accounts: &[Account],
    ) -> Result<Whole, DirectoryError> {
        let Some(Move { number, from_url, to_url, .. }) = group.first() else {
            return Ok(Whole::Copied { bytes: 0 });
        };
        let (client, fences) = (&self.nodes.client, gate_calls(accounts, Step::Fence));
        let replies = until_dropped(|| client.gate_all(from_url, &fences, Handout::IfSmall)).await?;
        if let Some(reply) = replies.first().filter(|reply| reply.too_large) {
            return Ok(Whole::TooLarge { is_fenced: reply.gate.last_step() == (*number, Step::Fence) });
        }
        expect_step(group, &replies, Step::Fence)?;
        let loads = gate_calls(accounts, Step::Load).into_iter().zip(replies);
        let loads: Vec<GateCall> = loads.map(|(call, reply)| GateCall { data: reply.data, ..call }).collect();
        let replies = until_dropped(|| client.gate_all(to_url, &loads, Handout::Nothing)).await?;
        expect_step(group, &replies, Step::Load)?;
        Ok(Whole::Copied {
            bytes: loads.iter().flat_map(|call| &call.data).map(|data| data.get().len() as u64).sum(),
        })
    }
}

/// The bytes of a finished copy.
#[derive(Clone, Copy, Default)]
pub(super) struct Copied {
    /// Those that did not go in pages.
    pub at_once: u64,
    pub behind_fence: u64,
}

impl Copied {
    pub fn at_once(bytes: u64) -> Self {
        Self { at_once: bytes, behind_fence: bytes }
    }
}

/// Fails unless each gate stands at this step of its move.
pub(super) fn expect_step(group: &[Move], replies: &[GateReply], step: Step) -> Result<(), DirectoryError> {
    let Some((Move { uid, from_url, to_url, .. }, _)) =
        group.iter().zip(replies).find(|(begun, reply)| reply.gate.last_step() != (begun.number, step))
    else {
        return Ok(());
    };
    let url = if step == Step::Fence { from_url } else { to_url };
    Err(DirectoryError::Conflict(format!(
        "{url} has seen a later move of uid {uid} than the directory; `eyrie recover` makes the two agree"
    )))
}
