//! Telling applications that a user has signed out.

use std::sync::Arc;
use std::time::Duration;

use diesel::prelude::*;
use eyrie_migrations::sign_on::{apps, service_tokens};
use eyrie_node_assignment::DirectoryError;
use eyrie_shared::db::Connection;
use eyrie_shared::{Tasks, outbound};
use serde_json::json;

use super::service_tokens::ServiceToken;
use crate::TokenServer;

const NOTICE_PATIENCE: Duration = Duration::from_secs(5);
const BATCH: i64 = 200;

pub(super) fn start(server: &Arc<TokenServer>, tasks: &Tasks) {
    let state = (Arc::clone(server), tasks.clone());
    tasks.repeat("logout notices", Duration::from_secs(1), &state, |(server, tasks)| async move {
        send_notices(&server, &tasks).await
    });
}

/// Each notice is marked as sent before it is, so it goes at most once, from one token server.
async fn send_notices(server: &TokenServer, tasks: &Tasks) -> Result<(), DirectoryError> {
    if server.directory.store.read(|conn| Ok(due(conn)?)).await?.is_empty() {
        return Ok(());
    }
    let claim = |conn: &mut Connection| {
        let notices = due(conn)?;
        for (token, _) in &notices {
            diesel::update(service_tokens::table.find(&token.hash))
                .set(service_tokens::notice_due.eq(false))
                .execute(conn)?;
        }
        Ok(notices)
    };
    for (token, url) in server.directory.store.change(claim).await? {
        let Some((url, text)) = url.zip(token.text(&server.directory.settings().master_secrets)) else {
            continue;
        };
        let notice = (server.providers.http.post(url).timeout(NOTICE_PATIENCE))
            .header("content-type", "application/x-login-box+json")
            .body(json!({"serviceToken": text}).to_string());
        tasks.spawn(async move {
            if let Err(error) = notice.send().await {
                tracing::info!(error = outbound::describe(&error), "an application missed a logout notice");
            }
        });
    }
    Ok(())
}

fn due(conn: &mut Connection) -> QueryResult<Vec<(ServiceToken, Option<String>)>> {
    service_tokens::table
        .left_join(apps::table.on(apps::name.eq(service_tokens::app)))
        .filter(service_tokens::notice_due.eq(true))
        .limit(BATCH)
        .select((service_tokens::all_columns, apps::notify_url.nullable()))
        .load(conn)
}
