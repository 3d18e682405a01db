//! Turning expired records into deletions, and forgetting old deletions.

use eyrie_node_core::{Background, Connection, Error, Uid};
use eyrie_records_engine::sweep_expired;

use super::deletions::{self, Forget};
use super::edit::Editor;

pub(super) async fn run(editor: Editor, node: Background) -> Result<(), Error> {
    let (own, oldest_kept) = (editor.clone(), node.now() - deletions::KEPT_MS);
    sweep_expired(&node, move |conn, uid| own.edit(conn, uid, |conn, edit| Ok(edit.expire_some(conn)?)))
        .await?;
    let forget = move |conn: &mut Connection, uid: Uid| {
        editor.edit(conn, uid, |conn, edit| {
            let count = edit.history.deletions;
            deletions::forget(conn, uid, &mut edit.history, Forget::Before(oldest_kept))?;
            Ok(edit.history.deletions < count)
        })
    };
    node.sweep(move |conn, except| Ok(deletions::users_with_older(conn, oldest_kept, except)?), forget).await
}
