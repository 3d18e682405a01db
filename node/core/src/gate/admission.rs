//! Whom a gate admits.

use axum::http::StatusCode;
use eyrie_shared::db::{Connection, StoreError};
use eyrie_shared::gate::{Reason, State};
use eyrie_shared::{ShortDigest, Uid};

use super::removals;
use super::store::{self, Gate};
use crate::error::{Error, refusal};

const USERS_IN_A_STATEMENT: usize = 500;

/// The claims of a token that the gate checks.
#[derive(Clone, Copy, Debug, Default)]
pub struct GateClaims {
    pub uid: Uid,
    pub account: i64,
    pub epoch: i64,
    pub arrival: i64,
    /// Unix milliseconds.
    pub issued_at: i64,
    pub device: Option<ShortDigest>,
    /// Whether the directory has confirmed, since the token was issued, that this shard lacks none of its
    /// gates. If the gate then does not fit the token, the token is from a lost stretch.
    pub predates_confirmation: bool,
}

/// The one admission rule. Every read and every write ends up here.
pub(super) fn admit(conn: &mut Connection, found: Option<Gate>, claims: GateClaims) -> Result<(), Error> {
    let revoked = || refusal("revoked-token", "the token was revoked; fetch a new one").into();
    let lost =
        || refusal("revoked-token", "the server has gone back to before this token; fetch a new one").into();
    let gate = match found {
        None if claims.account != 0 && claims.predates_confirmation => return Err(lost()),
        Some(gate) if are_two_accounts(gate.account, claims.account) => return Err(lost()),
        // A new user may get here before the call that makes their gate.
        _ => found.unwrap_or_default(),
    };
    // The epoch comes first: told `wrong-node`, an evicted device would sign in again.
    Err(match (claims.epoch < gate.epoch, gate.reason, gate.state) {
        (true, Reason::SignedInElsewhere, _) => {
            refusal("signed-in-elsewhere", "this user has signed in on another device").into()
        }
        // Their rows are being put back from a backup.
        (false, _, State::Gone) if claims.arrival > 0 && claims.arrival == gate.move_number => {
            Error::moving()
        }
        (_, _, State::Gone) => {
            refusal("wrong-node", "this user does not live on this node; fetch a new token").into()
        }
        (true, Reason::Revoked, _) => revoked(),
        (false, _, State::Fenced) => Error::moving(),
        (false, _, State::Missing) => data_missing(),
        (false, _, State::Open) if gate.is_busy => Error::busy(),
        (false, _, State::Open) if gate.move_number < claims.arrival => {
            if claims.predates_confirmation {
                lost()
            } else {
                data_missing()
            }
        }
        (false, _, State::Open) => match claims.device.filter(|_| claims.issued_at <= gate.last_removal) {
            Some(device) if removals::since(conn, claims.uid, device, claims.issued_at)? => revoked(),
            _ => return Ok(()),
        },
    })
}

/// An id of 0 stands for any account.
pub(super) fn are_two_accounts(one: i64, other: i64) -> bool {
    one != other && one != 0 && other != 0
}

fn data_missing() -> Error {
    let why = "this user's data is missing from their node; the operator must restore or abandon it";
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "data-missing", why)
}

/// Passes the gate for a read.
pub(crate) fn check(conn: &mut Connection, claims: GateClaims) -> Result<(), Error> {
    let found = store::find(conn, claims.uid)?;
    admit(conn, found, claims)
}

/// Passes the gate for a write. It stays locked until the transaction ends.
pub(crate) fn enter(conn: &mut Connection, claims: GateClaims) -> Result<(), Error> {
    // On SQLite the transaction has locked the whole database, so a read is enough and dirties no page.
    let found = match conn.dialect().is_embedded() {
        true => store::find(conn, claims.uid)?,
        false => lock_for(conn, &[claims])?.pop().flatten(),
    };
    admit(conn, found, claims)?;
    Ok(store::create(conn, found.is_none().then_some((claims.uid, claims.account)).as_slice())?)
}

/// Like [`enter`] for several different users, in the same few statements. Tells which were admitted.
pub(crate) fn enter_all(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<bool>, Error> {
    let gates = lock_for(conn, all)?;
    let admitted = admitted_by(conn, &gates, all)?;
    let new = (0..all.len()).filter(|&index| admitted[index] && gates[index].is_none());
    store::create(conn, &new.map(|index| (all[index].uid, all[index].account)).collect::<Vec<_>>())?;
    Ok(admitted)
}

/// Like [`check`] for many requests, in a few statements. Tells which were admitted.
pub(crate) fn check_all(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<bool>, Error> {
    let mut gates = Vec::new();
    for some in all.chunks(USERS_IN_A_STATEMENT) {
        gates.extend(store::find_all(conn, &some.iter().map(|claims| claims.uid).collect::<Vec<_>>())?);
    }
    admitted_by(conn, &gates, all)
}

fn admitted_by(
    conn: &mut Connection,
    gates: &[Option<Gate>],
    all: &[GateClaims],
) -> Result<Vec<bool>, Error> {
    let admitted = |(gate, claims): (&Option<Gate>, &GateClaims)| match admit(conn, *gate, *claims) {
        Err(error) if error.as_db().is_some() => Err(error),
        outcome => Ok(outcome.is_ok()),
    };
    gates.iter().zip(all).map(admitted).collect()
}

/// Locks the users' gates, and gives them in the same order.
///
/// Most gates are just as the token that arrives expects. Locking them on that condition tells
/// what they hold without reading them, which saves a round trip.
fn lock_for(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<Option<Gate>>, Error> {
    let GateClaims { epoch, arrival, .. } = all.first().copied().unwrap_or_default();
    let expected = Gate { epoch, move_number: arrival, ..Gate::default() };
    let users: Vec<(Uid, i64)> = all.iter().map(|claims| (claims.uid, claims.account)).collect();
    if all.iter().all(|claims| (claims.epoch, claims.arrival) == (epoch, arrival))
        && store::lock_if_equal(conn, &users, expected)?
    {
        return Ok(vec![Some(expected); all.len()]);
    }
    Ok(store::lock_all(conn, &all.iter().map(|claims| claims.uid).collect::<Vec<_>>())?)
}
