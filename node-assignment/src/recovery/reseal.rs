//! Giving each user a seal under the current secret, if they have none or it is under an older one.

use eyrie_shared::Uid;
use eyrie_shared::db::Connection;
use eyrie_shared::gate::Step;

use super::Recovery;
use super::scan::{Entry, Shard};
use crate::error::DirectoryError;
use crate::nodes::Standing;
use crate::nodes::marks::MarkRow;
use crate::users::{Account, UserRow};

impl Recovery {
    pub(super) async fn reseal_shards(&self) -> Result<(), DirectoryError> {
        let fingerprint = self.store.settings.seal_fingerprint();
        for shard in self.all_shards().await? {
            let is_due = |row: &&MarkRow| row.standing == Standing::Good && row.sealed_with != fingerprint;
            let Some(id) = shard.row.as_ref().filter(is_due).map(|row| row.shard_id.clone()) else {
                continue;
            };
            // A directory that has gone back would seal what is out of date.
            if self.store.needs_recovery().await? {
                return Ok(());
            }
            match self.reseal(&shard).await {
                // Its probes and its outbox report that.
                Err(DirectoryError::Node { .. }) => continue,
                outcome => outcome?,
            }
            let note = move |conn: &mut Connection| {
                Ok(MarkRow { sealed_with: fingerprint, ..MarkRow::of(conn, &id)? }.save(conn)?)
            };
            self.store.change(note).await?;
        }
        Ok(())
    }

    async fn reseal(&self, shard: &Shard) -> Result<(), DirectoryError> {
        let mut after = Uid::MIN;
        loop {
            let mut entries = self.entries(shard, after).await?;
            let Some(last) = entries.last() else { return Ok(()) };
            after = last.uid;
            entries.retain(|entry| !entry.has_current_key);
            if entries.is_empty() {
                continue;
            }
            let (own, now) = (shard.clone(), self.store.clock.millis());
            self.store.change(move |conn| enqueue_seals(conn, &own, &entries, now)).await?;
            while self.gates.deliver_some(&shard.url).await? > 0 {}
        }
    }
}

fn enqueue_seals(
    conn: &mut Connection,
    shard: &Shard,
    entries: &[Entry],
    now: i64,
) -> Result<(), DirectoryError> {
    let those =
        |has_account: bool| entries.iter().filter(move |entry| entry.account.is_some() == has_account);
    // A row from plain SQL or from Mozilla's server gets its account now, and with it a seal.
    for record in UserRow::by_uids(conn, &those(false).map(|entry| entry.uid).collect::<Vec<_>>())? {
        if record.has_gate() {
            record.settle(conn, now)?;
        }
    }
    // A call would create a gate, which only the user's own shard may have open.
    let is_sealed_here = |entry: &&Entry| {
        entry.gate.is_some() || entry.account.as_ref().is_some_and(|account| shard.is_home_of(account))
    };
    let accounts = Account::find_many(
        conn,
        &those(true).filter(is_sealed_here).map(|entry| entry.uid).collect::<Vec<_>>(),
    )?;
    let calls: Vec<_> = accounts.iter().map(|account| account.gate_call(Step::None)).collect();
    Ok(crate::gates::enqueue(conn, &shard.url, &calls, now)?)
}
