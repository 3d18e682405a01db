//! Whether this node's shard is the latest copy of itself.
//!
//! A shard cannot tell that by itself. The directory's greetings and the marks in tokens show when it has
//! gone back, and it then serves nobody until that is put right.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::http::StatusCode;
use eyrie_migrations::shard::mark_restored;
use eyrie_shared::db::{Connection, Database, DbError};
use eyrie_shared::greeting::{Answer, Greeting};
use eyrie_shared::http::ApiError;
use eyrie_shared::token::Claims;
use eyrie_shared::{Clock, Tasks};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, timeout_at};

use crate::stores::mark::{MarkRow, Relation};

/// For what other replicas and commands have stored.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);
/// A node that starts on an old copy cannot know it, so requests wait for the first greeting. They wait no
/// longer than this after the start, since the directory may be down.
const FIRST_GREETING_PATIENCE: Duration = Duration::from_millis(1500);
const CAUSE: &str = "this node's shard has gone back, and waits for the token server to send its gates again";

pub(crate) struct Freshness {
    shard: Database,
    clock: Clock,
    started: Instant,
    /// The same time, in Unix milliseconds.
    started_at: i64,
    view: watch::Sender<View>,
    /// Held while the shard is read into `view`, so that an older reading never replaces a newer.
    reading: Mutex<()>,
    /// Since the last periodic reading was due.
    has_been_greeted: AtomicBool,
}

/// What this process knows.
#[derive(Clone, Default)]
struct View {
    row: MarkRow,
    /// The extensions have yet to hear that the shard went back.
    is_restored: bool,
    /// When the directory last greeted this process.
    heard_at: i64,
    complete_before: i64,
    /// The counts between the mark that this process found and the first that it stored. The shard has
    /// confirmed none of them, so a token with one is from a lost stretch.
    skipped: Option<Range<i64>>,
}

impl View {
    fn serves(&self) -> bool {
        !self.row.has_gone_back() && !self.is_restored
    }

    /// Whether the directory has yet to say that the shard has every gate from before `time`.
    fn awaits_greeting(&self, time: i64) -> bool {
        self.row.mark.count > 0 && self.complete_before <= time
    }

    fn has_skipped(&self, count: i64) -> bool {
        self.skipped.as_ref().is_some_and(|skipped| skipped.contains(&count))
    }

    fn has_confirmed(&self, count: i64) -> bool {
        count <= self.row.mark.count && !self.has_skipped(count)
    }
}

impl Freshness {
    pub async fn start(shard: &Database, clock: &Clock, tasks: &Tasks) -> Result<Arc<Self>, DbError> {
        let freshness = Arc::new(Self {
            shard: shard.clone(),
            clock: clock.clone(),
            started: Instant::now(),
            started_at: clock.millis(),
            view: watch::Sender::default(),
            reading: Mutex::default(),
            has_been_greeted: AtomicBool::default(),
        });
        freshness.refresh().await?;
        tasks.repeat("reading the shard's mark", REFRESH_PAUSE, &freshness, |own| async move {
            // A greeting reads it too.
            if own.has_been_greeted.swap(false, Relaxed) { Ok(()) } else { own.refresh().await }
        });
        Ok(freshness)
    }

    /// Fails if the shard has gone back, unless that is put right within `hold`. Tells whether the directory
    /// has confirmed the shard's gates since the token was issued.
    pub async fn check_token(&self, claims: &Claims, hold: Duration) -> Result<bool, ApiError> {
        // A token from before the start may be from a lost stretch. A later one needs only some greeting.
        let time = if claims.issued_at < self.started_at { claims.issued_at } else { 0 };
        let is_usual =
            |view: &View| view.serves() && view.has_confirmed(claims.mark) && !view.awaits_greeting(time);
        if !is_usual(&self.view.borrow()) {
            Box::pin(self.wait_until_served(claims.mark, time, hold)).await?;
        }
        Ok(claims.issued_at < self.view.borrow().complete_before)
    }

    async fn wait_until_served(&self, count: i64, time: i64, hold: Duration) -> Result<(), ApiError> {
        let mut view = self.view.subscribe();
        let is_informed = |view: &View| !view.awaits_greeting(time) || view.row.has_gone_back();
        drop(timeout_at(self.started + FIRST_GREETING_PATIENCE, view.wait_for(is_informed)).await);
        let is_news = |view: &View| !view.has_confirmed(count) && count > view.row.expected;
        if is_news(&view.borrow()) {
            self.take_note_of(count).await?;
        }
        let is_served = timeout_at(Instant::now() + hold, view.wait_for(View::serves)).await.is_ok();
        if is_served {
            Ok(())
        } else {
            Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "recovering", CAUSE))
        }
    }

    pub fn check(&self) -> Result<(), String> {
        if self.view.borrow().row.has_gone_back() { Err(CAUSE.to_owned()) } else { Ok(()) }
    }

    /// Resolves once the extensions must hear that the shard went back.
    pub async fn restored(&self) {
        drop(self.view.subscribe().wait_for(|view| view.is_restored).await);
    }

    pub async fn refresh(&self) -> Result<(), DbError> {
        self.take_note_of(0).await
    }

    /// Reads the shard, which is known to have confirmed the mark `count` at some time.
    async fn take_note_of(&self, count: i64) -> Result<(), DbError> {
        let (_alone, now) = (self.reading.lock().await, self.clock.millis());
        if self.view.borrow().has_skipped(count) {
            self.shard.write(0, move |conn| mark_restored(conn, now).map_err(DbError::from)).await?;
        }
        self.read(count).await.map(drop)
    }

    pub async fn answer(&self, greeting: Greeting) -> Result<Answer, DbError> {
        let (_alone, now) = (self.reading.lock().await, self.clock.millis());
        let (mut before, greet) = (self.read(0).await?, move |row: MarkRow| row.greeted(&greeting, now));
        self.has_been_greeted.store(true, Relaxed);
        if greet(before) != before {
            before = self
                .shard
                .keep_up(move |conn| MarkRow::update(conn, now, greet).map_err(DbError::from))
                .await?;
            self.read(0).await?;
        }
        let (relation, after) = (before.relation_to(&greeting), greet(before));
        let silent_ms = now - before.heard_at.max(self.view.borrow().heard_at);
        if relation == Relation::Unrecognised {
            return Ok(Answer::Unrecognised {
                mark: before.mark,
                silent_ms,
                uptime_ms: now - self.started_at,
            });
        }
        self.view.send_modify(|view| {
            view.heard_at = now;
            if !after.has_gone_back() {
                view.complete_before = view.complete_before.max(greeting.complete_before);
            }
            if after.mark != before.mark {
                view.skipped.get_or_insert(before.mark.count + 1..after.mark.count);
            }
        });
        Ok(match relation {
            Relation::Behind => Answer::Behind,
            _ => Answer::InStep { is_mending: after.is_mending, expected: after.expected, silent_ms },
        })
    }

    /// The row as it is stored now.
    pub async fn load(&self) -> Result<MarkRow, DbError> {
        self.shard.read(|conn| Ok(MarkRow::load(conn)?)).await
    }

    /// Reads the shard into `view`. Call it while holding `reading`.
    ///
    /// A database server can go back under a running node. If the directory does too, only the count in `view` shows it,
    /// so that is stored before it is replaced.
    async fn read(&self, confirmed: i64) -> Result<MarkRow, DbError> {
        let read = |conn: &mut Connection| Ok::<_, DbError>(MarkRow::load_with_restores(conn)?);
        let (seen, now) = (self.view.borrow().row, self.clock.millis());
        let expected = confirmed.max(seen.mark.count).max(seen.expected);
        let (mut row, mut is_restored) = self.shard.read(read).await?;
        if expected > row.mark.count.max(row.expected) {
            let expect = move |row: MarkRow| MarkRow { expected: expected.max(row.expected), ..row };
            // Nobody may be served from it, even if it takes no write.
            self.show(expect(row), is_restored);
            self.shard
                .write(0, move |conn| MarkRow::update(conn, now, expect).map_err(DbError::from))
                .await?;
            (row, is_restored) = self.shard.read(read).await?;
        }
        self.show(row, is_restored);
        Ok(row)
    }

    fn show(&self, row: MarkRow, is_restored: bool) {
        self.view.send_modify(|view| {
            if row.has_gone_back() && !view.row.has_gone_back() {
                tracing::warn!("{CAUSE}");
            }
            if is_restored || row.has_gone_back() {
                // The lost stretch is known, so its tokens must raise no second alarm.
                view.skipped = Some(0..0);
            }
            (view.row, view.is_restored) = (row, is_restored);
        });
    }
}
