//! Leaderboards. A score is stored in its user's shard, and published to the commons, where it is ranked.

mod board;
mod built_in;
mod counts;
mod definitions;
mod entries;
mod handlers;
mod operator;
mod place;
mod players;
mod publication;
mod publisher;
mod removals;
mod schedule;
mod schema;
mod scores;
mod standings;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

pub use built_in::{BuiltInBoard, Leader};
pub use operator::{BoardDefinition, BoardInfo, BoardOperator, IsBlocked, OperatorEntry, OperatorPage};
use publisher::Publisher;
use scores::KeptScore;
pub use scores::Score;

use eyrie_app_common::{Started, describe_export, mount};
use eyrie_node_core::commons::Duties;
use eyrie_node_core::{
    Background, Connection, Error, Extension, Migration, Setup, Trigger, Uid, UserTable, migration,
};

/// Rankings and definitions must be at most 2 s old.
const PAUSE: Duration = Duration::from_millis(250);
const RECHECK_PAUSE: Duration = Duration::from_secs(6 * 3600);
const SWEEP_PAUSE: Duration = Duration::from_secs(10);

pub struct Leaderboards;

/// The leaderboards on one node.
struct App {
    /// A request may bring the shard's copy of the definitions up to date, which belongs to no user.
    node: Background,
}

#[derive(Serialize, ToSchema)]
struct Export {
    /// The user's scores, of this period and of the one before.
    leaderboards: Vec<ExportedScore>,
}

#[derive(Serialize, ToSchema)]
struct ExportedScore {
    /// Null only if the board is a moment old.
    leaderboard: Option<String>,
    /// The reset at which the period began, in Unix seconds, or null if the board never resets.
    period_start: Option<i64>,
    score: i64,
    name: Option<String>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Box<RawValue>>,
}

impl Extension for Leaderboards {
    fn name(&self) -> &'static str {
        "leaderboards"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![
            migration!(Migration::shard(), "0001.shard"),
            migration!(Migration::commons(), "0001.commons"),
            migration!(Migration::shard(), "0002.shard"),
        ]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![players::table(), UserTable::new("eyrie_scores")]
    }

    fn commons_duties(&self) -> Option<Duties> {
        let mut duties = Duties::default();
        duties
            .serve::<standings::ReadStandings>()
            .serve::<definitions::ReadBoards>()
            .serve::<definitions::PutBackBoards>()
            .serve::<publication::Publication>()
            .serve::<publication::CountPublications>()
            .serve::<publication::ListPublished>()
            .serve::<removals::ListRemovals>()
            .serve::<removals::EndRemoval>()
            .serve::<built_in::ReadTop>()
            .serve::<built_in::RemoveStrays>()
            .signal(entries::LOCK_COUNT)
            .erase(|conn, uid| Ok(entries::erase(conn, uid)?));
        let is_due = |conn: &mut Connection, now| Ok(sweep::past_ranking(conn, now)?.is_some());
        duties.sweep("sweeping entries", SWEEP_PAUSE, is_due, sweep::delete_some_entries);
        Some(duties)
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let app = App { node: setup.background() };
        mount(setup, &Arc::new(app), handlers::routes());
        setup.export(export);
        describe_export::<Export>(setup);
        let node = setup.context();
        setup.on_notice(move |conn, notice, uids| Ok(players::take_notice(conn, notice, uids, node.now())?));

        let node = setup.context();
        // The commons may have their entries from a shard that they moved to after the backup.
        setup.after_restore(move |conn, uid| Ok(players::renew(conn, &[uid], node.now())?));

        let publisher = Publisher::new(setup.background());
        let follower = publisher.clone();
        setup.listen(move |event| follower.clone().follow(event));
        let checker = publisher.clone();
        setup.repeat("rechecking scores", RECHECK_PAUSE, move |_| checker.clone().start_recheck());
        let reader = publisher.clone();
        setup.repeat_after(Trigger::Shard, "publishing scores", PAUSE, move |_| publisher.clone().run());
        setup.repeat_after(Trigger::Commons, "following the leaderboards", PAUSE, move |node| {
            let reader = reader.clone();
            async move {
                definitions::exchange(&node).await?;
                reader.follow_commons().await
            }
        });
        setup.repeat("sweeping scores", SWEEP_PAUSE, sweep::of_scores);
        Ok(())
    }
}

fn export(conn: &mut Connection, uid: Uid) -> Result<Export, Error> {
    let boards = board::IN_SHARD.all(conn)?;
    let exported = |KeptScore { board, period_start, score, name, metadata, .. }| ExportedScore {
        leaderboard: boards.iter().find(|known| known.id == board).map(|known| known.name.clone()),
        period_start: (period_start > 0).then_some(period_start / 1000),
        score,
        name,
        metadata: standings::as_json(metadata),
    };
    Ok(Export {
        leaderboards: KeptScore::of(conn, &[uid])?
            .into_iter()
            .filter(|score| score.board >= 0)
            .map(exported)
            .collect(),
    })
}
