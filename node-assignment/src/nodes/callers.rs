//! Checking a node's signed call to the token server, and which users it may act for.

use std::collections::HashMap;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode, header};
use diesel::prelude::*;
use eyrie_migrations::directory::{accounts, moves, nodes, shards, users};
use eyrie_shared::commons::{Call, Tie, body_hash};
use eyrie_shared::db::Connection;
use eyrie_shared::gate::MAX_BODY_BYTES;
use eyrie_shared::hawk::{self, Header};
use eyrie_shared::http::{ApiError, Limits, Location, read_body};
use eyrie_shared::{BaseUrl, Uid, on_backend};

use super::{Nodes, canonical};
use crate::error::DirectoryError;
use crate::service::Service;
use crate::store::unindexed;

/// A node that has signed a call, and has the shard that the directory knows there.
pub struct CallingNode {
    url: String,
    pub shard: String,
}

impl Nodes {
    /// Gives the caller and its body. A stranger's body is never read.
    pub async fn admit_call(
        &self,
        call: Call<'_>,
        headers: &HeaderMap,
        body: Body,
        limits: &Limits,
    ) -> Result<(CallingNode, Bytes), ApiError> {
        let text = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let header = Header::parse(text.unwrap_or_default()).map_err(|error| refusal(error.to_string()))?;
        let url: BaseUrl = header.id.parse().map_err(|_| refusal("the Hawk id is no node's URL".into()))?;
        if !self
            .store
            .settings
            .node_secrets(Service::App, &url)
            .iter()
            .any(|secret| call.is_signed_by(&header, secret))
        {
            return Err(refusal(format!("this is not signed with the secret of {url}")));
        }
        let skew = header.seconds.abs_diff(self.store.clock.seconds());
        if skew > hawk::MAX_SKEW_SECONDS.unsigned_abs() {
            return Err(refusal(format!("the clocks of the node and the token server are {skew} s apart")));
        }
        let known = self.client.shard_ids.of(url.as_str()).await?.1;
        if !known.is_some_and(|row| row.standing.is_ours() && row.shard_id == call.shard) {
            return Err(ApiError::unavailable(format!(
                "{url} is not registered, has not answered the directory yet, or is out of step with it"
            )));
        }
        let body = read_body(body, MAX_BODY_BYTES, limits.client_timeout()).await?;
        if !header.hash.is_some_and(|hash| hawk::same(&hash, &body_hash(&body))) {
            return Err(refusal("the Hawk `hash` does not match the body".into()));
        }
        Ok((CallingNode { url: url.to_string(), shard: call.shard.to_owned() }, body))
    }

    pub async fn ties(
        &self,
        caller: &CallingNode,
        uids: Vec<Uid>,
    ) -> Result<HashMap<Uid, Tie>, DirectoryError> {
        if uids.is_empty() {
            return Ok(HashMap::new());
        }
        let (url, shard) = (caller.url.clone(), caller.shard.clone());
        self.store.snapshot(move |conn| Ok(ties(conn, &url, &shard, &uids)?)).await
    }
}

fn ties(conn: &mut Connection, url: &str, shard: &str, uids: &[Uid]) -> QueryResult<HashMap<Uid, Tie>> {
    let siblings: Vec<String> =
        on_backend!(conn, shards::table.filter(shards::id.eq(shard)).select(shards::url).load(conn))?;
    let living = users::table.inner_join(nodes::table.on(nodes::id.eq(unindexed(users::nodeid))));
    let mut places: Vec<(Uid, String)> =
        living.filter(users::uid.eq_any(uids)).select((users::uid, nodes::node)).load(conn)?;
    places.extend(moves::table.filter(moves::uid.eq_any(uids)).select((moves::uid, moves::to_url)).load::<(
        Uid,
        String,
    )>(
        conn
    )?);
    let mut ties = HashMap::new();
    let theirs = accounts::table.filter(accounts::uid.eq_any(uids)).select((
        accounts::uid,
        accounts::deleted,
        accounts::home,
    ));
    for (uid, is_deleted, home) in theirs.load::<(Uid, bool, Option<String>)>(conn)? {
        if is_deleted {
            ties.insert(uid, Tie::Deleted);
        } else {
            // After an edit with plain SQL, their gate is still open there.
            places.extend(home.map(|home| (uid, home)));
        }
    }
    for (uid, place) in places {
        let place = canonical(&place);
        if place == url && ties.get(&uid) != Some(&Tie::Deleted) {
            ties.insert(uid, Tie::Own);
        } else if siblings.contains(&place) {
            ties.entry(uid).or_insert(Tie::Sibling);
        }
    }
    Ok(ties)
}

fn refusal(why: String) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, "invalid-credentials", why)
        .at(Location::Header, "Authorization")
        .challenge("Hawk")
}
