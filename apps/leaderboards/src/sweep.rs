//! Deleting the scores of removed boards, and of periods before the previous one.

use diesel::prelude::*;
use eyrie_node_core::{Background, Connection, Error, Uid};

use super::board::{IN_SHARD, Ranking};
use super::counts::TOP_TIER;
use super::entries::{delete_rows, lock};
use super::schema::{counts, entries, scores};

const AT_ONCE: i64 = 500;

pub(super) async fn run(node: Background) -> Result<(), Error> {
    let mut oldest_periods = Vec::new();
    for board in node.read_shard(|conn| Ok(IN_SHARD.all(conn)?)).await? {
        let oldest = board.oldest_period(node.now())?;
        oldest_periods.extend((oldest > 0).then_some((board.id, oldest)));
    }
    for &(board, oldest) in &oldest_periods {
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
    if oldest_periods.is_empty() {
        return Ok(());
    }
    let rankings = counts::table
        .filter(counts::tier.eq(TOP_TIER))
        .select((counts::board, counts::period_start))
        .distinct();
    for ranking in node.read_commons(move |conn| Ok(rankings.load::<Ranking>(conn)?)).await? {
        if oldest_periods
            .iter()
            .any(|&(board, oldest)| board == ranking.board && ranking.period_start < oldest)
        {
            while node.write_commons(None, move |conn| Ok(delete_some_entries(conn, ranking)?)).await? {}
        }
    }
    Ok(())
}

/// Tells whether more may be left. The counts go last, since they are how a ranking is found.
fn delete_some_entries(conn: &mut Connection, ranking: Ranking) -> QueryResult<bool> {
    let Ranking { board, period_start } = ranking;
    lock(conn)?;
    let own = entries::table.filter(entries::board.eq(board).and(entries::period_start.eq(period_start)));
    let uids: Vec<Uid> = own.select(entries::uid).limit(AT_ONCE).load(conn)?;
    if !uids.is_empty() {
        return delete_rows(conn, ranking, &uids).map(|()| true);
    }
    let own = counts::tier
        .eq_any(0..=TOP_TIER)
        .and(counts::board.eq(board))
        .and(counts::period_start.eq(period_start));
    diesel::delete(counts::table.filter(own)).execute(conn).map(|_| false)
}
