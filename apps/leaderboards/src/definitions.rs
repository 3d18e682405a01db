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
    type Reply = ();

    fn run(&self, commons: &mut Connection, caller: &Caller) -> Result<(), Error> {
        for board in &self.0 {
            if caller.is_trusted() || is_harmless(board, &IN_COMMONS.all(commons)?, caller.now) {
                entries::lock(commons)?;
                IN_COMMONS.merge(commons, std::slice::from_ref(board))?;
            }
        }
        Ok(())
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
    if !news(&ours, &theirs).is_empty() {
        node.write_shard(move |conn| Ok(IN_SHARD.merge(conn, &theirs)?)).await?;
    }
    if !lost.is_empty() {
        node.ask_commons(PutBackBoards(lost)).await?;
    }
    Ok(())
}
