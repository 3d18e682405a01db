//! Turning expired records into deletions, and forgetting old deletions.

use std::sync::Arc;

use eyrie_node_core::{Background, Connection, Error, Uid};
use eyrie_records_engine::Store;
use futures_util::future::try_join_all;

use super::deletions::{self, Forget};
use super::{App, Edit};

/// Few enough to leave room in the writer's queue.
const USERS_AT_ONCE: usize = 64;

pub(super) async fn run(app: Arc<App>, node: Background) -> Result<(), Error> {
    let now = node.now();
    let oldest_kept = now - deletions::KEPT_MS;
    let expire = |conn: &mut Connection, edit: &mut Edit| Ok(edit.expire_some(conn)?);
    let forget = move |conn: &mut Connection, edit: &mut Edit| {
        let count = edit.history.deletions;
        deletions::forget(conn, edit.store.uid(), &mut edit.history, Forget::Before(oldest_kept))?;
        Ok(edit.history.deletions < count)
    };
    let mut skipped = Vec::new();
    loop {
        let except = skipped.clone();
        let due = move |conn: &mut Connection| {
            Ok((
                Store::users_with_expired(conn, now, &except)?,
                deletions::users_with_older(conn, oldest_kept, &except)?,
            ))
        };
        let (expiring, forgetting) = node.scan_shard(due).await?;
        if expiring.is_empty() && forgetting.is_empty() {
            return Ok(());
        }
        skipped.extend(edit_each(&app, &node, &expiring, expire).await?);
        skipped.extend(edit_each(&app, &node, &forgetting, forget).await?);
    }
}

/// Gives the users for whom `change` got nowhere, such as those who are being moved. They must not hold up the others.
async fn edit_each(
    app: &App,
    node: &Background,
    uids: &[Uid],
    change: impl Fn(&mut Connection, &mut Edit) -> Result<bool, Error> + Copy + Send + 'static,
) -> Result<Vec<Uid>, Error> {
    let (mut stuck, now, quotas) = (Vec::new(), node.now(), app.quotas);
    for some in uids.chunks(USERS_AT_ONCE) {
        let edits = some.iter().map(|&uid| {
            let continuity = app.continuity.clone();
            node.write_user(uid, move |conn| Edit::run(conn, uid, now, quotas, &continuity, change))
        });
        stuck.extend(
            some.iter()
                .zip(try_join_all(edits).await?)
                .filter(|(_, outcome)| *outcome != Some(true))
                .map(|(uid, _)| *uid),
        );
        some.iter().for_each(|uid| app.waiters.wake(*uid));
    }
    Ok(stuck)
}
