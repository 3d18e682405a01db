//! The audit log: who changed what, and who fetched a secret or a user's records.

use diesel::prelude::*;
use eyrie_migrations::directory::audit;
use eyrie_shared::db::Connection;
use serde::Serialize;

use super::DirectoryDb;
use crate::error::DirectoryError;

const KEPT_ENTRIES: i64 = 100_000;
const LONGEST_TEXT: usize = 1000;

/// What somebody is about to do. It must hold no secret.
#[derive(Clone, Queryable, Serialize)]
pub struct Deed {
    pub actor: String,
    /// `command` or `api`.
    pub via: String,
    /// As the command is named, such as `nodes drain`.
    pub action: String,
    /// A node's URL, a uid or a name, or empty.
    pub target: String,
    pub detail: String,
}

#[derive(Queryable, Serialize)]
pub struct AuditEntry {
    pub id: i64,
    /// Unix milliseconds.
    pub at: i64,
    #[serde(flatten)]
    pub deed: Deed,
    /// `done` or `failed`. It is missing while the deed is under way, and if its process died.
    pub outcome: Option<String>,
}

impl DirectoryDb {
    /// Logs `deed`, runs `work`, and notes whether it `is_done`. What cannot be logged is not begun.
    pub async fn audited<T>(
        &self,
        deed: Deed,
        work: impl Future<Output = T>,
        is_done: fn(&T) -> bool,
    ) -> Result<T, DirectoryError> {
        let now = self.clock.millis();
        let id = self.change(move |conn| Ok(append(conn, &deed, now)?)).await?;
        let outcome = work.await;
        let end = audit::outcome.eq(if is_done(&outcome) { "done" } else { "failed" });
        if let Err(error) =
            self.change(move |conn| Ok(diesel::update(audit::table.find(id)).set(end).execute(conn)?)).await
        {
            tracing::warn!(%error, id, "cannot note an outcome in the audit log");
        }
        Ok(outcome)
    }

    /// The newest first.
    pub async fn audit_log(
        &self,
        before: Option<i64>,
        limit: u16,
        target: Option<String>,
    ) -> Result<Vec<AuditEntry>, DirectoryError> {
        let read = move |conn: &mut Connection| {
            let mut entries = audit::table.filter(audit::id.lt(before.unwrap_or(i64::MAX))).into_boxed();
            if let Some(target) = &target {
                entries = entries.filter(audit::target.eq(target.trim().trim_end_matches('/')));
            }
            let deed = (audit::actor, audit::via, audit::action, audit::target, audit::detail);
            Ok(entries
                .order(audit::id.desc())
                .limit(limit.into())
                .select((audit::id, audit::logged_at, deed, audit::outcome))
                .load(conn)?)
        };
        self.snapshot(read).await
    }
}

fn append(conn: &mut Connection, deed: &Deed, now: i64) -> QueryResult<i64> {
    let id =
        audit::table.select(diesel::dsl::max(audit::id)).get_result::<Option<i64>>(conn)?.unwrap_or(0) + 1;
    let cut = |text: &str| text.chars().take(LONGEST_TEXT).collect::<String>();
    let row = (
        audit::id.eq(id),
        audit::logged_at.eq(now),
        audit::actor.eq(cut(&deed.actor)),
        audit::via.eq(&deed.via),
        audit::action.eq(&deed.action),
        audit::target.eq(cut(deed.target.trim().trim_end_matches('/'))),
        audit::detail.eq(cut(&deed.detail)),
    );
    diesel::insert_into(audit::table).values(row).execute(conn)?;
    diesel::delete(audit::table.filter(audit::id.le(id - KEPT_ENTRIES))).execute(conn).map(|_| id)
}
