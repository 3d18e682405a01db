//! Keeping a shard's copy of the definitions and the commons in step.

use eyrie_node_core::commons::{Caller, Operation};
use eyrie_node_core::{Background, Connection, Error};
use serde::{Deserialize, Serialize};

use super::board::{Board, IN_COMMONS, IN_SHARD, news};
use super::entries;

/// A node that is not trusted puts no board back beyond this many.
const MAX_BOARDS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub(super) struct ReadBoards;

/// The definitions that a restore has taken from the commons.
#[derive(Serialize, Deserialize)]
pub(super) struct PutBackBoards(Vec<Board>);

impl Operation for ReadBoards {
    const NAME: &'static str = "read-boards";
    type Reply = Vec<Board>;

    fn run(&self, commons: &mut Connection, _: &Caller) -> Result<Self::Reply, Error> {
        Ok(IN_COMMONS.all(commons)?)
    }
}

impl Operation for PutBackBoards {
    const NAME: &'static str = "put-back-boards";
    const WRITES: bool = true;
    /// Those that were refused.
    type Reply = Vec<Board>;

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<Self::Reply, Error> {
        let mut refused = Vec::new();
        // Another node may have been first.
        for board in news(&IN_COMMONS.all(commons)?, &self.0) {
            if caller.is_trusted() || is_harmless(board, &IN_COMMONS.all(commons)?, caller.now) {
                entries::lock(commons)?;
                IN_COMMONS.merge(commons, std::slice::from_ref(board))?;
            } else {
                refused.push(board.clone());
            }
        }
        Ok(refused)
    }
}

/// Removing a board, or hiding it behind a newer one of its name, would destroy other nodes' entries.
fn is_harmless(board: &Board, known: &[Board], now: i64) -> bool {
    let is_apart =
        |other: &Board| other.id != board.id && (other.name != board.name || other.is_removed == 1);
    board.id >= 0
        && board.is_removed == 0
        && known.len() < MAX_BOARDS
        && known.iter().all(is_apart)
        && board.check(now).is_ok()
}

pub(super) async fn exchange(node: &Background) -> Result<(), Error> {
    let ours = node.read_shard(|conn| Ok(IN_SHARD.all(conn)?)).await?;
    let theirs = node.ask_commons(ReadBoards).await?;
    let lost: Vec<Board> = news(&theirs, &ours).into_iter().cloned().collect();
    let refused = if lost.is_empty() { Vec::new() } else { node.ask_commons(PutBackBoards(lost)).await? };
    if !refused.is_empty() {
        let names = Vec::from_iter(refused.iter().map(|board| &board.name));
        tracing::warn!(
            ?names,
            "the commons has gone back to before these leaderboards were changed; following it"
        );
    } else if news(&ours, &theirs).is_empty() {
        return Ok(());
    }
    // The scores of a forgotten board stay, in case a node that is trusted puts it back.
    let follow = move |conn: &mut Connection| {
        refused.iter().try_for_each(|board| IN_SHARD.forget(conn, board.id))?;
        Ok(IN_SHARD.merge(conn, &theirs)?)
    };
    node.write_shard(follow).await
}
