//! The records API: JSON objects in named buckets, which sync between a user's devices.
//!
//! The records engine stores them. This app adds what `since` needs beyond that: it remembers
//! deletions, and lets a request wait for the next change.

mod conditions;
mod deletions;
mod edit;
mod gaps;
mod history;
mod listing;
mod many_records;
mod merge_patch;
mod one_record;
mod page;
mod preferences;
mod reply;
mod sweep;
mod waiters;

use std::sync::Arc;
use std::time::Duration;

use utoipa_axum::routes;

use edit::{Edit, Editor};
use gaps::Continuity;
use history::History;
pub use preferences::Preferences;
use waiters::Waiters;

use eyrie_app_common::{Quotas, Started, describe_export, mount};
use eyrie_node_core::{
    Batch, Connection, Context, Error, Extension, Location, Migration, Notice, Setup, StepwiseWrite, Uid,
    User, UserTable, migration,
};

const MAX_NAME_BYTES: usize = 128;
const SWEEP_PAUSE: Duration = Duration::from_secs(10);

pub struct RecordsApi {
    pub quotas: Quotas,
}

/// The records API on one node.
struct App {
    node: Context,
    editor: Editor,
    waiters: Arc<Waiters>,
    bucket_deletion: StepwiseWrite<String>,
    reads: Batch<one_record::RecordRead, eyrie_records_engine::Record>,
    puts: Batch<Arc<one_record::RecordPut>, i64>,
}

impl Extension for RecordsApi {
    fn name(&self) -> &'static str {
        // No outside extension can have a name with a hyphen.
        "records-api"
    }

    fn migrations(&self) -> Vec<Migration> {
        vec![
            migration!(Migration::shard(), "0001"),
            migration!(Migration::shard(), "0002"),
            migration!(Migration::shard(), "0003"),
        ]
    }

    fn tables(&self) -> Vec<UserTable> {
        vec![
            UserTable::new(history::TABLE),
            UserTable::new(gaps::TABLE),
            UserTable::new(deletions::TABLE).copied_ahead(),
        ]
    }

    fn start(&self, setup: &mut Setup) -> Started {
        let editor = Editor {
            node: setup.context(),
            quotas: self.quotas,
            continuity: Continuity::new(setup.context()),
        };
        let own = editor.clone();
        let bucket_deletion = setup.stepwise_write("bucket", move |conn, uid, bucket: &String| {
            own.edit(conn, uid, |conn, edit| many_records::delete_some(conn, edit, bucket))
        });
        let app = Arc::new(App {
            bucket_deletion,
            node: setup.context(),
            editor,
            waiters: Arc::new(Waiters::new(self.quotas.waits)),
            reads: setup.batch_reads(one_record::read_each),
            puts: setup.batch(one_record::put_each),
        });
        let routes = [
            routes!(listing::list_buckets, many_records::write_records),
            routes!(listing::list_records, many_records::delete_bucket),
            routes!(
                one_record::read_record,
                one_record::put_record,
                one_record::patch_record,
                one_record::delete_record
            ),
        ];
        mount(setup, &app, routes);

        let node = setup.context();
        setup.export_as_stream("records", move |conn, uid, out| reply::export(conn, uid, node.now(), out));
        describe_export::<reply::Export>(setup);
        note_gaps_at_moves(setup, &app.editor.continuity);

        let (waiters, continuity) = (Arc::clone(&app.waiters), app.editor.continuity.clone());
        setup.repeat("watching for changed records", waiters::VERSIONS_PAUSE, move |node| {
            // So that a quiet moment is not taken for a jump of the clock.
            continuity.first_version();
            let waiters = Arc::clone(&waiters);
            async move { waiters.poll_versions(&node).await }
        });
        let waiters = Arc::clone(&app.waiters);
        setup.repeat("checking the gates of waiting requests", waiters::GATES_PAUSE, move |node| {
            let waiters = Arc::clone(&waiters);
            async move { waiters.poll_gates(&node).await }
        });
        setup.repeat("expiring records and deletions", SWEEP_PAUSE, move |node| {
            sweep::run(app.editor.clone(), node)
        });
        Ok(())
    }
}

impl App {
    /// Changes the user's records under one new version, and wakes their waiting requests.
    async fn edit<T: Send + 'static>(
        &self,
        user: &User,
        change: impl Fn(&mut Connection, &mut Edit) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (uid, editor) = (user.id(), self.editor.clone());
        let outcome = self.node.write(user, move |conn| editor.edit(conn, uid, &change)).await?;
        self.waiters.wake(uid);
        Ok(outcome)
    }
}

/// The shard that a user's rows go to cannot tell what has happened to the one that they were on.
fn note_gaps_at_moves(setup: &mut Setup, continuity: &Continuity) {
    let (node, continuity) = (setup.context(), continuity.clone());
    setup.before_move(move |conn, uid| {
        Ok(History::note_gap(conn, uid, node.now(), |version| continuity.is_broken_after(version))?)
    });
    let node = setup.context();
    setup.on_notice(move |conn, notice, uids| {
        let follow = |uid: &Uid| match notice {
            // A user who comes back to rows that they left behind has lost what they wrote elsewhere.
            Notice::ResidenceChanged | Notice::WentBack => {
                History::note_gap(conn, *uid, node.now(), |_| true)
            }
            Notice::PutBack => History::begin_anew(conn, *uid, node.now()),
            _ => Ok(()),
        };
        Ok(uids.iter().try_for_each(follow)?)
    });
}

/// `field` is `bucket` or `id`.
fn check_name(field: &'static str, name: &str, location: Location) -> Result<(), Error> {
    if (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::bad_request(format!("`{field}` must be text of 1 to {MAX_NAME_BYTES} bytes"))
        .at(location, field))
}

/// For the fuzz targets: the version at which a listing with this cursor goes on.
pub fn records_cursor(bytes: &[u8]) -> Option<i64> {
    page::parse_cursor(bytes).map(|(_, position)| position.key)
}
