//! Whom a gate admits.

use eyrie_shared::db::{Connection, StoreError};
use eyrie_shared::gate::{Reason, State};
use eyrie_shared::{ShortDigest, Uid};

use super::removals;
use super::store::{self, Gate};
use crate::error::{Error, refusal};

const USERS_IN_A_STATEMENT: usize = 500;

/// The claims of a token that the gate checks.
#[derive(Clone, Copy, Debug)]
pub struct GateClaims {
    pub uid: Uid,
    pub epoch: i64,
    /// Unix milliseconds.
    pub issued_at: i64,
    pub device: Option<ShortDigest>,
}

impl Gate {
    /// The one admission rule. Every read and every write ends up here.
    pub(super) fn admit(&self, conn: &mut Connection, claims: GateClaims) -> Result<(), Error> {
        let revoked = || refusal("revoked-token", "the token was revoked; fetch a new one").into();
        // The epoch comes first: told `wrong-node`, an evicted device would sign in again.
        Err(match (claims.epoch < self.epoch, self.reason, self.state) {
            (true, Reason::SignedInElsewhere, _) => {
                refusal("signed-in-elsewhere", "this user has signed in on another device").into()
            }
            (_, _, State::Gone) => {
                refusal("wrong-node", "this user does not live on this node; fetch a new token").into()
            }
            (true, Reason::Revoked, _) => revoked(),
            (false, _, State::Fenced) => Error::moving(),
            (false, _, State::Open) => {
                match claims.device.filter(|_| claims.issued_at <= self.last_removal) {
                    Some(device) if removals::since(conn, claims.uid, device, claims.issued_at)? => revoked(),
                    _ => return Ok(()),
                }
            }
        })
    }
}

/// Passes the gate for a read. A user without one is new, and is admitted.
pub(crate) fn check(conn: &mut Connection, claims: GateClaims) -> Result<(), Error> {
    store::find(conn, claims.uid)?.map_or(Ok(()), |gate| gate.admit(conn, claims))
}

/// Passes the gate for a write. It stays locked until the transaction ends.
pub(crate) fn enter(conn: &mut Connection, claims: GateClaims) -> Result<(), Error> {
    // On SQLite the transaction has locked the whole database, so a read is enough and dirties no page.
    let found = if conn.dialect().is_embedded() { store::find(conn, claims.uid)? } else { None };
    let gate = match found {
        Some(gate) => gate,
        None => lock_for(conn, &[claims])?.pop().ok_or(diesel::NotFound)?,
    };
    gate.admit(conn, claims)
}

/// Like [`enter`] for several different users, in the same few statements. Tells which were admitted.
pub(crate) fn enter_all(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<bool>, Error> {
    let gates = lock_for(conn, all)?;
    admitted_by(conn, gates, all)
}

/// Like [`check`] for many requests, in a few statements. Tells which were admitted.
pub(crate) fn check_all(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<bool>, Error> {
    let mut gates = Vec::new();
    for some in all.chunks(USERS_IN_A_STATEMENT) {
        gates.extend(store::find_all(conn, &some.iter().map(|claims| claims.uid).collect::<Vec<_>>())?);
    }
    admitted_by(conn, gates, all)
}

fn admitted_by(conn: &mut Connection, gates: Vec<Gate>, all: &[GateClaims]) -> Result<Vec<bool>, Error> {
    let admitted = |(gate, claims): (Gate, &GateClaims)| match gate.admit(conn, *claims) {
        Err(error) if error.as_db().is_some() => Err(error),
        outcome => Ok(outcome.is_ok()),
    };
    gates.into_iter().zip(all).map(admitted).collect()
}

/// Locks the users' gates, and gives them in the same order.
///
/// Most gates are open at the epoch of the token that arrives. Locking them on that condition tells
/// what they hold without reading them, which saves a round trip.
fn lock_for(conn: &mut Connection, all: &[GateClaims]) -> Result<Vec<Gate>, Error> {
    let uids: Vec<Uid> = all.iter().map(|claims| claims.uid).collect();
    let expected = Gate { epoch: all.first().map_or(0, |claims| claims.epoch), ..Gate::default() };
    if all.iter().all(|claims| claims.epoch == expected.epoch) && store::lock_if_equal(conn, &uids, expected)?
    {
        return Ok(vec![expected; uids.len()]);
    }
    Ok(store::lock_all(conn, &uids)?)
}
