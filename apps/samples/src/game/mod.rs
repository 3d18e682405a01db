//! The game: each player has a number, and sees the highest on any shard.

mod board;
mod handlers;
mod schema;
mod store;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use board::Board;
use store::{Increment, Saved};

use eyrie_app_common::{Started, describe_export, mount};
use eyrie_node_core::{Batch, Context, Extension, Migration, Setup, UserTable, migration};

/// A new highest number waits for one node to publish it and for another to poll. Both waits together
/// must stay under 2 s.
const BOARD_PAUSE: Duration = Duration::from_millis(300);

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
        vec![migration!(Migration::shard(), "0001.shard")]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("games").resident_column("listed")]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let board = Arc::new(Board::new(setup.context()));
        let app = App {
            node: setup.context(),
            board: Arc::clone(&board),
            reads: setup.batch_reads(store::read_each),
            increments: setup.batch(store::increment_each),
        };
        mount(setup, &Arc::new(app), handlers::routes());
        setup.export(|conn, uid| Ok(Export { game: Saved::of(conn, uid)? }));
        describe_export::<Export>(setup);
        setup.erase_from_commons(board::withdraw);
        setup.on_notice(|conn, notice, uids| Ok(store::take_notice(conn, notice, uids)?));

        // Two jobs, so that a stalled commons does not freeze this shard's own highest.
        let (local, shared) = (Arc::clone(&board), Arc::clone(&board));
        setup.repeat("reading the shard's leaders", BOARD_PAUSE, move |_| {
            let board = Arc::clone(&local);
            async move { board.refresh_local().await.map(drop) }
        });
        setup.repeat("the commons", BOARD_PAUSE, move |_| {
            let board = Arc::clone(&shared);
            async move { board.exchange().await }
        });
        setup.listen(move |event| Arc::clone(&board).follow(event));
        Ok(())
    }
}
