//! Single sign-on, by the Login-Box protocol: applications begin and verify logins, and people sign
//! in and out in their browsers.
//!
//! A copy of the directory holds nothing that could be presented. Secrets are stored as hashes, and
//! a service token, which must be sent again, is derived from a seed and a master secret.

mod apps;
mod cleanup;
mod cookies;
mod delisted;
mod login_pages;
mod logins;
mod logout;
mod logout_notices;
mod people;
mod protocol;
mod service_tokens;
mod sessions;

use std::sync::Arc;

use diesel::prelude::*;
use eyrie_migrations::directory::users;
use eyrie_shared::db::Connection;
use eyrie_shared::{Tasks, Uid};
use sha2::{Digest, Sha256};

pub use apps::{App, Apps};
pub(crate) use delisted::{revoke_delisted, revoke_users_of, sign_out_delisted};
pub(crate) use protocol::protocol_routes;

use crate::TokenServer;

pub(crate) fn start_background_work(server: &Arc<TokenServer>, tasks: &Tasks) {
    logout_notices::start(server, tasks);
    cleanup::start(server, tasks);
}

#[derive(rust_embed::Embed)]
#[folder = "assets"]
struct Assets;

/// The routes that browsers visit.
pub(crate) fn page_routes() -> axum::Router<Arc<TokenServer>> {
    login_pages::routes()
        .merge(logout::routes())
        .merge(eyrie_shared::pages::page_assets::<Assets, _>("/assets"))
}

/// Someone who has signed in.
#[derive(Clone, diesel::Queryable)]
struct Person {
    uid: Uid,
    username: String,
}

/// Plain SQL may have deleted a user whose sign-in is still stored.
fn user_exists(conn: &mut Connection, uid: Uid) -> QueryResult<bool> {
    Ok(users::table.find(uid).count().get_result::<i64>(conn)? > 0)
}

/// Every secret here is random and long, so a plain hash is enough.
fn hash(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}
