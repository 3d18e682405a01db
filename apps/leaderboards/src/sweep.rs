//! Deleting the scores of removed boards, and of periods before the previous one.

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Uid};

use super::board::{Board, IN_COMMONS, IN_SHARD, Ranking};
use super::counts::TOP_TIER;
use super::entries::{delete_rows, lock};
use super::schema::{counts, entries, scores};

const AT_ONCE: i64 = 500;

/// For each board that has past periods, the start of the oldest that can still be read.
fn oldest_periods(boards: &[Board], now: i64) -> Result<Vec<(i64, i64)>, Error> {
    let all = boards.iter().map(|board| Ok((board.id, board.oldest_period(now)?)));
    all.filter(|found| !matches!(found, Ok((_, 0)))).collect()
}

pub(super) async fn of_scores(node: Background) -> Result<(), Error> {
    let boards = node.read_shard(|conn| Ok(IN_SHARD.all(conn)?)).await?;
    for (board, oldest) in oldest_periods(&boards, node.now())? {
        let past = scores::table.filter(scores::board.eq(board).and(scores::period_start.lt(oldest)));
        loop {
            let uids: Vec<Uid> =
                node.read_shard(move |conn| Ok(past.select(scores::uid).limit(AT_ONCE).load(conn)?)).await?;
            if uids.is_empty() {
                break;
            }
            // Adding 0 keeps the planner on the primary key.
            let theirs = scores::table.filter(
                scores::uid
                    .eq_any(uids)
                    .and((scores::board + 0).eq(board))
                    .and(scores::period_start.lt(oldest)),
            );
            node.write_shard(move |conn| Ok(diesel::delete(theirs.clone()).execute(conn)?)).await?;
        }
    }
    Ok(())
}

/// A ranking in the commons that nobody can read any more.
pub(super) fn past_ranking(conn: &mut Connection, now: i64) -> Result<Option<Ranking>, Error> {
    let oldest_periods = oldest_periods(&IN_COMMONS.all(conn)?, now)?;
    if oldest_periods.is_empty() {
        return Ok(None);
    }
    let rankings = counts::table
        .filter(counts::tier.eq(TOP_TIER))
        .select((counts::board, counts::period_start))
        .distinct();
    let is_past = |ranking: &Ranking| {
        oldest_periods.iter().any(|&(board, oldest)| board == ranking.board && ranking.period_start < oldest)
    };
    Ok(rankings.load::<Ranking>(conn)?.into_iter().find(is_past))
}

/// The counts go last, since they are how a ranking is found.
pub(super) fn delete_some_entries(conn: &mut Connection, now: i64) -> Result<(), Error> {
    lock(conn)?;
    let Some(ranking @ Ranking { board, period_start }) = past_ranking(conn, now)? else { return Ok(()) };
    let own = entries::table.filter(entries::board.eq(board).and(entries::period_start.eq(period_start)));
    let uids: Vec<Uid> = own.select(entries::uid).limit(AT_ONCE).load(conn)?;
    if !uids.is_empty() {
        return Ok(delete_rows(conn, ranking, &uids)?);
    }
    let own = counts::tier
        .eq_any(0..=TOP_TIER)
        .and(counts::board.eq(board))
        .and(counts::period_start.eq(period_start));
    Ok(diesel::delete(counts::table.filter(own)).execute(conn).map(drop)?)
}
