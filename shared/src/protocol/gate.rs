//! The signed calls by which the directory changes a user's gate on a shard.
//!
//! A call may arrive late or twice. A gate keeps the larger epoch, and applies a step only if
//! `(move number, step)` is beyond the last that it applied.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::is_zero;
use crate::{Uid, stored_enum};

/// The Hawk id of internal calls. It is no valid token.
pub const CALLER_ID: &str = "directory";
/// Outside the protocol's number, so that any release can tell what another is.
pub const STATUS_PATH: &str = "/__internal__/status";
/// `GET` lists gates. `POST` takes calls for several different users, and applies all or none.
pub const GATES_PATH: &str = internal_path!("gates");
/// `POST` has the shard keep a sealed list of the nodes, and `GET` gives it back, or null.
pub const ROSTER_PATH: &str = internal_path!("roster");
/// Takes a list of uids, and gives the bytes that each stores.
pub const USAGE_PATH: &str = internal_path!("usage");
/// Gives the shard's [`Space`](crate::db::Space).
pub const SPACE_PATH: &str = internal_path!("space");
pub const REFUSALS_PATH: &str = internal_path!("refusals");
/// Tells a node that its shard has gone back, although no mark shows it.
pub const RESTORED_PATH: &str = internal_path!("restored");
/// To the assignment server, with the service's name after it: place a new user.
pub const PLACE_PATH: &str = internal_path!("place/");
/// The `status` of a 503 that asks for the same call again: the node is still deleting the user's
/// old rows, and each call gets further.
pub const STILL_DROPPING: &str = "still-dropping";
/// The largest internal body. A page holds at least one row, however large an extension lets that be.
pub const MAX_BODY_BYTES: usize = 256 << 20;

stored_enum! {
    #[derive(Default)]
    State {
        #[default]
        Open = 0,
        /// The user is being moved: 503.
        Fenced = 1,
        /// The user lives elsewhere, or was deleted: `wrong-node`.
        Gone = 2,
        /// The user was moved here, and the shard has gone back to before their data came: 503.
        Missing = 3,
    }
}

stored_enum! {
    /// Why an epoch last rose.
    #[derive(Default)]
    Reason {
        #[default]
        Revoked = 0,
        SignedInElsewhere = 1,
    }
}

stored_enum! {
    /// What a call asks for. Within one move, a later step overrides an earlier one.
    #[derive(Default)]
    Step {
        /// Only carries the epoch.
        #[default]
        None = 0,
        /// To the old shard: stop serving the user, and hand out their data.
        Fence = 1,
        /// To the new shard: take the data, fenced.
        Load = 2,
        /// To the new shard of a move that was undone: drop what it took.
        Discard = 3,
        /// To the old shard of a move that flipped: drop the data.
        Release = 4,
        /// To a shard that the user left without a copy: keep the data, but serve it no more.
        Abandon = 5,
        /// To the shard that won: serve the user.
        Open = 6,
        /// The user was deleted: drop the data, in the commons too.
        Erase = 7,
    }
}

/// What a fence hands out: the query parameter `data`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Handout {
    #[default]
    Nothing,
    /// Everything if it is little. Otherwise the call changes nothing, and its reply says `too_large`.
    IfSmall,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct GateCall {
    pub uid: Uid,
    /// The account's random id, or 0 if it has none. A gate of another account ignores the call.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub account: i64,
    pub epoch: i64,
    pub reason: Reason,
    pub move_number: i64,
    pub step: Step,
    /// With [`Step::Load`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<Box<RawValue>>,
    /// Whether the account is blocked at this epoch, if the call tells. Blocking and unblocking both raise the epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked: Option<bool>,
    /// With [`Step::Open`]: the number of the move that brought the user's data here, if one did.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub arrival: i64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seal: Option<Sealed>,
}

/// What the directory knows of a user, which the shard keeps for it and cannot read.
#[derive(Debug, Serialize, Deserialize)]
pub struct Sealed {
    /// A shard keeps the highest, since calls may come late.
    pub revision: i64,
    pub text: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListedGate {
    pub gate: GateView,
    /// The [`Sealed::text`].
    pub seal: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GateReply {
    /// The gate after the call.
    pub gate: GateView,
    /// The user's data, if the call was a fence and the gate is still fenced for that move.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub too_large: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GateView {
    pub uid: Uid,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub account: i64,
    pub state: State,
    pub epoch: i64,
    pub reason: Reason,
    pub move_number: i64,
    pub step: Step,
}

impl GateView {
    /// The last step that it has applied. A greater one comes later.
    pub fn last_step(&self) -> (i64, Step) {
        (self.move_number, self.step)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Random, and the same for each replica and each URL of one shard.
    pub shard_id: String,
    /// The highest uid that has a gate there, or 0.
    pub last_uid: Uid,
    /// The node's clock, in Unix milliseconds.
    pub time: i64,
    pub version: String,
    /// See [`PROTOCOL`](crate::PROTOCOL). A reply without one counts as 0.
    #[serde(default)]
    pub protocol: u32,
    /// What keeps the node from serving users, though it answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// The random id of its commons, if it has one and has reached it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commons_id: Option<String>,
}
