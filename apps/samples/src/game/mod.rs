//! The game: each player has a number, and sees the highest on any shard.

mod board;
mod handlers;

mod store;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use board::Board;
use store::{Increment, Saved};

use eyrie_app_common::{Started, describe_export, mount};
use eyrie_node_core::commons::Duties;
use eyrie_node_core::{Batch, Context, Extension, Migration, Setup, Trigger, UserTable, migration};

/// A new highest number waits for three such pauses, for its publication and for the news of that. All that must stay under 2 s.
const BOARD_PAUSE: Duration = Duration::from_millis(250);

pub struct Game;

/// The game on one node.
struct App {
    node: Context,
    board: Arc<Board>,
    reads: Batch<(), i64>,
    increments: Batch<Increment, store::Game>,
}

#[derive(Serialize, ToSchema)]
struct Export {
    game: Saved,
}

impl Extension for Game {
    fn name(&self) -> &'static str {
        "game"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![migration!(Migration::shard(), "0001.shard"), migration!(Migration::commons(), "0001.commons")]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("games").resident_column("listed")]
    }

    /// The leaderboards' operations are all that it needs.
    fn commons_duties(&self) -> Option<Duties> {
        Some(Duties::default())
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let board = Arc::<Board>::default();
        let app = App {
            node: setup.context(),
            board: Arc::clone(&board),
            reads: setup.batch_reads(store::read_each),
            increments: setup.batch(store::increment_each),
        };
        mount(setup, &Arc::new(app), handlers::routes());
        setup.export(|conn, uid| Ok(Export { game: Saved::of(conn, uid)? }));
        describe_export::<Export>(setup);

        setup.on_notice(|conn, notice, uids| Ok(store::take_notice(conn, notice, uids)?));

        // Jobs apart, so that a stalled commons does not freeze this shard's own highest.
        let (own, tidied) = (Arc::clone(&board), Arc::clone(&board));
        setup.repeat_after(Trigger::Shard, "submitting the game's leaders", BOARD_PAUSE, move |node| {
            Arc::clone(&own).submit(node)
        });
        setup.repeat_after(Trigger::Shard, "removing the game's stray entries", BOARD_PAUSE, move |node| {
            Arc::clone(&tidied).remove_strays(node)
        });
        setup.repeat_after(Trigger::Commons, "the commons", BOARD_PAUSE, move |node| {
            Arc::clone(&board).fetch(node)
        });
        Ok(())
    }
}
