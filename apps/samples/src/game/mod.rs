//! The game: each player has a number, and sees the highest on any shard.

mod batch;
mod board;
mod handlers;
mod schema;
mod store;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use board::Board;
use store::{Increment, KeyLimit, Saved};

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::{Batch, Context, Extension, Setup, UserTable};

/// A new highest number waits for one node to publish it and for another to poll. Both waits together
/// must stay under 2 s.
const BOARD_PAUSE: Duration = Duration::from_millis(300);
const SWEEP_PAUSE: Duration = Duration::from_secs(10);

pub struct Game {
    pub quotas: Quotas,
}

/// The game on one node.
struct App {
    node: Context,
    board: Arc<Board>,
    reads: Batch<(), i64>,
    increments: Batch<Increment, store::Game>,
    key_limit: KeyLimit,
}

#[derive(Serialize, ToSchema)]
struct Export {
    game: Saved,
}

impl Extension for Game {
    fn name(&self) -> &'static str {
        "game"
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![UserTable::new("games").resident_column("listed"), UserTable::new("idempotency_keys")]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let board = Arc::new(Board::new(setup.context()));
        let app = App {
            node: setup.context(),
            board: Arc::clone(&board),
            reads: setup.batch_reads(batch::read_all),
            increments: setup.batch(batch::increment_all),
            key_limit: KeyLimit(self.quotas.idempotency_keys.get().into()),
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
        setup.repeat("expiring idempotency keys", SWEEP_PAUSE, |node| async move {
            let now = node.now();
            while node.write_shard(move |conn| store::expire_some_answers(conn, now)).await? {}
            Ok(())
        });
        Ok(())
    }
}
