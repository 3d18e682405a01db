//! Taking into the directory what a seal knows and it has forgotten.
//!
//! Each fact has its own counter, and the higher one wins. So seals may come in any order, or twice, and an old
//! one changes nothing.

use diesel::prelude::*;
use eyrie_migrations::directory::{leftovers, shards, users};
use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::Reason;

use super::RecoveryReport;
use crate::error::DirectoryError;
use crate::gates::note_missing_data;
use crate::gates::seals::{Owner, Seal};
use crate::nodes::{self, Node, canonical, placement};
use crate::service::{self, Service};
use crate::users::{self as people, Account, UserRow, end_sign_ons, passwords};

/// Where a seal comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// A shard, which holds the data to go with it.
    Shard,
    /// A file that a restore has replaced. Its moves were undone with it, so only who was locked out counts.
    ReplacedFile,
}

/// Whether [`learn`] may change anything.
pub(super) fn has_news(seal: &Seal, account: Option<&Account>) -> bool {
    let Some(account) = account.filter(|account| account.deleted || account.home.is_some()) else {
        return true;
    };
    !account.deleted
        && (seal.deleted
            || seal.epoch > account.epoch
            || has_later_block(seal, account)
            || seal.placement > account.placement
            || (seal.placement == account.placement && seal.home != account.home))
}

pub(super) fn learn(
    conn: &mut Connection,
    (uid, seal): (Uid, &Seal),
    source: Source,
    now: i64,
    report: &mut RecoveryReport,
) -> Result<(), DirectoryError> {
    let (record, known) = (UserRow::by_uids(conn, &[uid])?.pop(), Account::find(conn, uid)?);
    if known.as_ref().map_or(record.is_some() && seal.id != 0, |known| known.id != seal.id || known.deleted) {
        // The uid is another account's, or there is nothing left to change.
        return Ok(());
    }
    // An account with a home and no row was deleted with plain SQL, and that stands.
    if record.is_none() && known.as_ref().is_none_or(|known| known.home.is_none()) {
        return bring_back(conn, (uid, seal), known, source, now, report);
    }
    let mut account = match (known, &record) {
        (Some(known), _) => known,
        (None, Some(record)) => record.account_or_new(conn, now)?,
        (None, None) => return Ok(()),
    };
    if seal.deleted {
        report.deleted += 1;
        match record {
            Some(mut record) => {
                record.account = Some(account);
                people::delete(conn, &record, now)?
            }
            None => account.erase(conn, now)?,
        }
        return Ok(());
    }
    if source == Source::Shard {
        follow_move(conn, &mut account, record.as_ref(), seal, report)?;
    }
    if seal.epoch > account.epoch {
        (account.epoch, account.reason) = (seal.epoch, seal.reason);
        end_sign_ons(conn, uid, now)?;
        if let Some(owner) = &seal.owner {
            account.device.clone_from(&owner.device);
            update_owner(conn, uid, owner)?;
        }
        account.tell_home(conn, now)?;
    }
    if has_later_block(seal, &account) {
        let changes = seal.blocked != account.blocked;
        (account.blocked, account.block_changed_at) = (seal.blocked, seal.block_changed_at);
        if changes {
            report.blocked += usize::from(seal.blocked);
            account.raise_epoch(conn, Reason::Revoked, now)?;
        }
    }
    Ok(account.save(conn)?)
}

fn has_later_block(seal: &Seal, account: &Account) -> bool {
    (seal.block_changed_at, seal.blocked) > (account.block_changed_at, account.blocked)
}

/// For a user whom the directory has forgotten. It may have an `orphan` for their data.
fn bring_back(
    conn: &mut Connection,
    (uid, seal): (Uid, &Seal),
    orphan: Option<Account>,
    source: Source,
    now: i64,
    report: &mut RecoveryReport,
) -> Result<(), DirectoryError> {
    let Seal { id, epoch, reason, blocked, block_changed_at, placement, .. } = *seal;
    let move_number = orphan.as_ref().map_or(0, |orphan| orphan.move_number).max(placement);
    let mut account = Account {
        uid,
        id,
        epoch,
        reason,
        blocked,
        block_changed_at,
        placement,
        move_number,
        ..Account::default()
    };
    let owner = seal.owner.as_ref().filter(|_| blocked || source != Source::ReplacedFile);
    let owner = owner.and_then(|owner| Some((owner, owner.service.as_deref()?.parse::<Service>().ok()?)));
    if let Some((owner, service)) = owner {
        let node = home_of(conn, seal)?;
        insert_owner(conn, uid, (owner, service), node.as_ref())?;
        (account.home, account.device) = (node.map(|node| canonical(&node.url)), owner.device.clone());
        account.arrival = if source == Source::ReplacedFile { 0 } else { seal.arrival };
        forget_leftover_at_home(conn, &account)?;
        report.brought_back += 1;
    } else if !seal.deleted {
        // Their own shard has the seal that names them.
        return Ok(());
    }
    if orphan.is_some() {
        account.save(conn)?
    } else {
        account.insert(conn)?
    }
    Ok(if seal.deleted { account.erase(conn, now) } else { account.tell_home(conn, now) }?)
}

fn follow_move(
    conn: &mut Connection,
    account: &mut Account,
    record: Option<&UserRow>,
    seal: &Seal,
    report: &mut RecoveryReport,
) -> Result<(), DirectoryError> {
    if seal.placement < account.placement
        || (seal.placement == account.placement && seal.home == account.home)
    {
        return Ok(());
    }
    let Some(node) = home_of(conn, seal)? else { return Ok(()) };
    let home = Some(canonical(&node.url));
    let is_tie = seal.placement == account.placement;
    if is_tie && home == account.home {
        return Ok(());
    }
    account.cancel_move(conn)?;
    // After a tie the number must rise, or a seal of the other home would win the next.
    account.move_number = account.move_number.max(seal.placement) + i64::from(is_tie);
    account.placement = if is_tie { account.move_number } else { seal.placement };
    (account.home, account.arrival) = (home, seal.arrival);
    forget_leftover_at_home(conn, account)?;
    note_missing_data(conn, account.uid, false)?;
    if let Some(record) = record.filter(|record| record.node_id != node.id) {
        diesel::update(users::table.find(record.uid)).set(users::nodeid.eq(node.id)).execute(conn)?;
        placement::count_out(conn, record.node_id, 0)?;
        placement::count_in(conn, node.id)?;
        report.found_elsewhere += 1;
    }
    Ok(())
}

fn forget_leftover_at_home(conn: &mut Connection, account: &Account) -> QueryResult<()> {
    let at_home = leftovers::table.find((account.uid, account.home.as_deref().unwrap_or_default()));
    diesel::delete(at_home).execute(conn).map(drop)
}

/// The node that the seal names, under the URL that its shard has now.
fn home_of(conn: &mut Connection, seal: &Seal) -> QueryResult<Option<Node>> {
    let of_shard = shards::table.filter(shards::id.nullable().eq(&seal.shard)).select(shards::url);
    let mut urls: Vec<String> = of_shard.load(conn)?;
    urls.sort_by_key(|url| Some(url) != seal.home.as_ref());
    urls.extend(seal.home.clone());
    let nodes = nodes::with_gates(conn)?;
    Ok(urls.iter().find_map(|url| nodes.iter().find(|node| canonical(&node.url) == *url)).cloned())
}

fn insert_owner(
    conn: &mut Connection,
    uid: Uid,
    (owner, service): (&Owner, Service),
    node: Option<&Node>,
) -> QueryResult<()> {
    let row = (
        users::uid.eq(uid),
        users::service.eq(service::id_or_create(conn, service)?),
        users::email.eq(&owner.email),
        users::generation.eq(owner.generation),
        users::client_state.eq(&owner.client_state),
        users::created_at.eq(owner.created_at),
        users::replaced_at.eq(owner.replaced_at),
        users::nodeid.eq(node.map_or(0, |node| node.id)),
        users::keys_changed_at.eq(owner.keys_changed_at),
    );
    diesel::insert_into(users::table).values(row).execute(conn)?;
    conn.catch_up_id_counter("users", "uid")?;
    node.map_or(Ok(()), |node| placement::count_in(conn, node.id))?;
    owner.password_changed_at.map_or(Ok(()), |time| passwords::note_change(conn, uid, time).map(drop))
}

/// Repeats a new password, or the provider's deletion of the account.
fn update_owner(conn: &mut Connection, uid: Uid, owner: &Owner) -> QueryResult<()> {
    let older = users::table.find(uid).filter(users::generation.lt(owner.generation));
    let columns = (users::generation.eq(owner.generation), users::replaced_at.eq(owner.replaced_at));
    diesel::update(older).set(columns).execute(conn)?;
    owner.password_changed_at.map_or(Ok(()), |time| passwords::note_change(conn, uid, time).map(drop))
}
