use diesel::prelude::*;
use eyrie_node_core::{Connection, Error, Residence, Uid, residences};
use serde::Serialize;
use utoipa::ToSchema;

diesel::table! {
    installations (uid, device) {
        uid -> BigInt,
        device -> Text,
        push_token -> Nullable<Text>,
    }
}

/// One of a user's devices.
#[derive(Clone, Queryable, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Installation {
    /// The `X-Device-ID` or `androidId` that its tokens are asked for with.
    pub(super) android_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) device_token: Option<String>,
}

impl Installation {
    pub(super) fn register(&self, conn: &mut Connection, uid: Uid, limit: usize) -> Result<(), Error> {
        diesel::delete(installations::table.find((uid, &self.android_id))).execute(conn)?;
        if installations::table
            .filter(installations::uid.eq(uid))
            .count()
            .get_result::<i64>(conn)?
            .unsigned_abs()
            >= limit as u64
        {
            return Err(Error::over_quota(format!("a user may have at most {limit} devices")));
        }
        let row = (
            installations::uid.eq(uid),
            installations::device.eq(&self.android_id),
            installations::push_token.eq(&self.device_token),
        );
        Ok(diesel::insert_into(installations::table).values(row).execute(conn).map(drop)?)
    }
}

/// Tells whether the device was registered.
pub(super) fn remove(conn: &mut Connection, uid: Uid, device: &str) -> QueryResult<bool> {
    Ok(diesel::delete(installations::table.find((uid, device))).execute(conn)? > 0)
}

/// The push tokens of those of `uids` who live here. During a move both shards include the user, since a
/// doubled push is better than a missed one.
pub(crate) fn push_tokens(conn: &mut Connection, uids: &[Uid]) -> Result<Vec<String>, Error> {
    let tokens: Vec<(Uid, String)> = installations::table
        .filter(installations::uid.eq_any(uids))
        .filter(installations::push_token.is_not_null())
        .order((installations::uid, installations::device))
        .select((installations::uid, installations::push_token.assume_not_null()))
        .load(conn)?;
    let residences = residences(conn, uids)?;
    let is_here = |uid: &Uid| matches!(residences.get(uid), Some(Residence::Here | Residence::Moving));
    Ok(tokens.into_iter().filter(|(uid, _)| is_here(uid)).map(|(_, token)| token).collect())
}

pub(super) fn all(conn: &mut Connection, uid: Uid) -> QueryResult<Vec<Installation>> {
    let own = installations::table.filter(installations::uid.eq(uid));
    own.order(installations::device).select((installations::device, installations::push_token)).load(conn)
}
