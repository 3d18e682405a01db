//! Copying all users between a shard and a database of Mozilla's: `eyrie sync import` and `eyrie sync export`.
//!
//! Each leaves alone the users who are the same on both sides, so running it again resumes it.

use diesel::Connection as _;
use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error::DatabaseError};
use eyrie_node_core::{Connection, Error, Residence, Uid, residences};
use eyrie_records_engine::UserRecords;
use eyrie_shared::db::DatabaseUrl;
use eyrie_shared::db::table::Extent;
use eyrie_shared::{Clock, ShortDigest};
use serde::Serialize;

use super::compare::{Checksum, difference};
use super::import::{self, Step, has_left};
use super::imports::{EVERYONE, IN_PLACE, Import, has_own_writes, highest_version, is_being_copied};
use super::layout::Layout;
use super::tables::{self, TheirStore};
use super::{TakeoverStatus, export, takeover};

const USERS_IN_A_PAGE: i64 = 500;
/// Mozilla's server answers 404 for a longer uid.
const LARGEST_UID_OF_MOZILLAS: i64 = 9_999_999_999;
/// How MariaDB's and MySQL's errors begin when text does not fit a column's character set.
const UNFIT_TEXT: [&str; 2] = ["Incorrect string value", "Conversion from collation"];
/// PostgreSQL's SQLSTATEs for the same.
const UNFIT_TEXT_CODES: [&str; 2] = ["22021", "22P05"];
const NO_NUL: &str =
    "Mozilla's tables on PostgreSQL hold no NUL, and no character outside the database's encoding";
const NARROW_TABLES: &str = "as Mozilla's server creates them, its tables hold only Latin-1 and ignore case; convert `bso` and \
    `collections` with `ALTER TABLE … CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_bin`";

/// A shard and a database of Mozilla's, which may be one and the same. Its methods block.
#[allow(missing_docs)]
pub struct BulkCopy {
    pub shard: Connection,
    pub theirs: Connection,
    /// From [`BulkCopy::source_of`].
    pub source: String,
    /// Whether an import may take the place of an unfinished one from another source.
    pub is_forced: bool,
    pub is_dry_run: bool,
    pub clock: Clock,
    /// Locks a user's gate until the transaction ends.
    pub lock_gate: fn(&mut Connection, Uid) -> diesel::QueryResult<()>,
    pub on_progress: Box<dyn FnMut(CopyProgress) + Send>,
}

#[derive(Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Phase {
    Copying,
    Comparing,
}

#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct CopyProgress {
    pub phase: Phase,
    pub users_done: u64,
    pub users: u64,
    pub bytes: u64,
}

/// In a dry run, what would be done.
#[derive(Debug, Default, Serialize)]
#[allow(missing_docs)]
pub struct CopyReport {
    /// All that the source has.
    pub users: u64,
    pub copied_users: u64,
    pub copied_records: u64,
    pub copied_bytes: u64,
    /// Users whom the comparison found to be the same on both sides.
    pub same: u64,
    /// Users who were not compared, since they have written here, moved away or been deleted since their import.
    pub changed_since: u64,
    /// Users whom an export has removed from Mozilla's tables, since they were deleted here.
    pub removed_users: u64,
    pub problems: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Import,
    Export,
}

impl BulkCopy {
    /// What tells Mozilla's database from others, as the shard stores it. It is empty if the two are one
    /// database, which a running node takes over by itself.
    pub fn source_of(shard: &DatabaseUrl, theirs: &DatabaseUrl) -> String {
        if shard.is_same_as(theirs) {
            return IN_PLACE.to_owned();
        }
        ShortDigest::of(theirs.to_string().as_bytes()).to_string()
    }

    /// Copies each user of Mozilla's database into the shard.
    pub fn import(&mut self) -> Result<CopyReport, Error> {
        Self::check_source(&mut self.theirs)?;
        self.refuse_beside_another_import()?;
        let is_in_place = self.source == IN_PLACE;
        let closes_shard = !is_in_place && !self.is_dry_run;
        if closes_shard {
            self.close_shard()?;
            std::thread::sleep(takeover::PAUSE * 3 / 2);
        }
        let mut report = CopyReport::default();
        self.for_each_user(Direction::Import, Phase::Copying, &mut report, Self::import_user)?;
        if self.is_dry_run {
            return Ok(report);
        }
        // A copy that an earlier run began, of a user who has since emptied their store there.
        for uid in Import::unfinished_from(&mut self.shard, is_in_place)? {
            self.import_user(uid, &mut report)?;
        }
        if closes_shard || self.is_forced {
            Import::forget(&mut self.shard, EVERYONE)?;
        }
        self.for_each_user(Direction::Import, Phase::Comparing, &mut report, Self::compare_imported)?;
        Ok(report)
    }

    /// Copies each user of the shard into Mozilla's database.
    pub fn export(&mut self) -> Result<CopyReport, Error> {
        check_tables(&mut self.theirs, "start Mozilla's server on it once, which creates them")?;
        let (status, mut report) = (TakeoverStatus::of(&mut self.shard)?, CopyReport::default());
        if status.is_some_and(|status| status.waiting > 0) && self.source != IN_PLACE {
            let cure = "run `eyrie sync import` with the shard's own URL first";
            report.problems.push(format!(
                "some users are still only in Mozilla's tables inside the shard, and are left out; {cure}"
            ));
        }
        self.for_each_user(Direction::Export, Phase::Copying, &mut report, Self::export_user)?;
        self.export_deletions(&mut report)?;
        if !self.is_dry_run {
            self.for_each_user(Direction::Export, Phase::Comparing, &mut report, Self::compare_exported)?;
        }
        Ok(report)
    }

    /// Fails unless there is something to import from in `theirs`.
    pub fn check_source(theirs: &mut Connection) -> Result<(), Error> {
        check_tables(
            theirs,
            "give the URL of the storage database, which is SYNC_SYNCSTORAGE__DATABASE_URL there",
        )
    }

    /// The mark of an earlier run is never missing meanwhile, and of two imports that begin together only one goes on.
    fn close_shard(&mut self) -> Result<(), Error> {
        let mark = Import { uid: EVERYONE, source: self.source.clone(), ..Import::default() };
        match mark.insert(&mut self.shard) {
            Err(DatabaseError(DatabaseErrorKind::UniqueViolation, _)) => {
                self.refuse_beside_another_import()?;
                Ok(self.shard.transaction(|shard| mark.save(shard))?)
            }
            inserted => Ok(inserted?),
        }
    }

    /// The end of this import would open the shard, although the other one's users are still missing.
    fn refuse_beside_another_import(&mut self) -> Result<(), Error> {
        let begun = Import::find(&mut self.shard, EVERYONE)?;
        if self.is_forced || begun.is_none_or(|begun| begun.source == self.source) {
            return Ok(());
        }
        Err(Error::internal(
            "an import from another URL has begun on this shard; run that one to its end, \
             or add --force if its database is now at this URL",
        ))
    }

    fn for_each_user(
        &mut self,
        direction: Direction,
        phase: Phase,
        report: &mut CopyReport,
        visit: fn(&mut Self, Uid, &mut CopyReport) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let users = match direction {
            Direction::Import => tables::count_users(&mut self.theirs)?,
            Direction::Export => UserRecords::count_users(&mut self.shard)?,
        };
        let (mut after, mut users_done) = (Some(EVERYONE), 0);
        report.users = users.unsigned_abs();
        while let Some(start) = after {
            let uids: Vec<Uid> = match direction {
                Direction::Import => tables::users(&mut self.theirs, start, USERS_IN_A_PAGE)?
                    .into_iter()
                    .map(|(uid, _)| uid)
                    .collect(),
                Direction::Export => UserRecords::users(&mut self.shard, start, USERS_IN_A_PAGE)?,
            };
            after = uids.last().copied();
            for uid in uids {
                visit(self, uid, report)
                    .map_err(|error| Error::internal(format!("at uid {uid}: {error}")))?;
                users_done += 1;
                (self.on_progress)(CopyProgress {
                    phase,
                    users_done,
                    users: report.users,
                    bytes: report.copied_bytes,
                });
            }
        }
        Ok(())
    }

    fn import_user(&mut self, uid: Uid, report: &mut CopyReport) -> Result<(), Error> {
        if self.is_dry_run {
            return self.foresee_import(uid, report);
        }
        let (now, lock_gate, mut copied) = (self.clock.millis(), self.lock_gate, None);
        while let Some(chunk) =
            import::read_chunk(&mut self.theirs, &self.source, uid, Import::find(&mut self.shard, uid)?, now)?
        {
            let step = self.shard.transaction(|shard| {
                lock_gate(shard, uid)?;
                chunk.write(shard, now)
            })?;
            // The comparison reports a user who has diverged. One who has left needs no copy.
            if step == Step::Diverged || has_left(&mut self.shard, uid)? {
                return Ok(());
            }
            *copied.get_or_insert_default() += chunk.extent;
        }
        copied.into_iter().for_each(|extent| report.add_user(extent));
        Ok(())
    }

    fn foresee_import(&mut self, uid: Uid, report: &mut CopyReport) -> Result<(), Error> {
        let (import, theirs) =
            (Import::find(&mut self.shard, uid)?, TheirStore::load(&mut self.theirs, uid)?);
        if !import::is_due(import.as_ref(), theirs.times.version()) || has_left(&mut self.shard, uid)? {
            return Ok(());
        }
        if has_own_writes(&UserRecords::load(&mut self.shard, uid)?, import.as_ref(), &self.source) {
            report.problems.push(diverged_on_import(uid));
        } else {
            report.add_user(Checksum::of_theirs(&mut self.theirs, &theirs, self.clock.millis())?.extent);
        }
        Ok(())
    }

    fn compare_imported(&mut self, uid: Uid, report: &mut CopyReport) -> Result<(), Error> {
        // The difference comes first, so that a write which causes it is seen below.
        let difference = difference(&mut self.shard, &mut self.theirs, uid, self.clock.millis())?;
        let (import, their_version) =
            (Import::find(&mut self.shard, uid)?, TheirStore::load(&mut self.theirs, uid)?.times.version());
        let has_written =
            has_own_writes(&UserRecords::load(&mut self.shard, uid)?, import.as_ref(), &self.source);
        match (difference, has_written, import::is_due(import.as_ref(), their_version)) {
            (None, ..) => report.same += 1,
            _ if has_left(&mut self.shard, uid)? => report.changed_since += 1,
            (_, true, false) => report.changed_since += 1,
            (_, true, true) => report.problems.push(diverged_on_import(uid)),
            (_, false, true) => report.problems.push(format!(
                "uid {uid} has written to Mozilla's server meanwhile; stop that server, and import again"
            )),
            // They were given new sync ids.
            _ if import::is_from_before_a_restore(&mut self.shard, their_version)? => {
                report.changed_since += 1
            }
            (Some(difference), false, false) => report.problems.push(format!("uid {uid}: {difference}")),
        }
        Ok(())
    }

    fn export_user(&mut self, uid: Uid, report: &mut CopyReport) -> Result<(), Error> {
        let Some(store) = self.exportable(uid)? else { return Ok(()) };
        let (now, import) = (self.clock.millis(), Import::find(&mut self.shard, uid)?);
        if difference(&mut self.shard, &mut self.theirs, uid, now)?.is_some() {
            let their_version = TheirStore::load(&mut self.theirs, uid)?.times.version();
            let same_source = import.as_ref().filter(|import| import.source == self.source);
            if their_version > same_source.map_or(highest_version(&store), |import| import.their_version) {
                let cure = "to overwrite that, delete their rows from `user_collections`";
                report.problems.push(format!(
                    "uid {uid} has written to Mozilla's server since, and was left as they are there; {cure}"
                ));
                return Ok(());
            }
            if self.is_dry_run {
                report.add_user(Checksum::of_ours(&mut self.shard, &store, now)?.extent);
                return Ok(());
            }
            match self.theirs.transaction(|theirs| export::write_user(&mut self.shard, theirs, &store, now)) {
                Err(DatabaseError(kind, info)) if let Some(why) = why_unfit(kind, &*info) => {
                    report
                        .problems
                        .push(format!("uid {uid} was not copied ({}): {why}", info.message().escape_debug()));
                    return Ok(());
                }
                written => report.add_user(written?),
            }
        }
        // If they come back after writing there, this tells that nothing was written here meanwhile.
        let exported = Import::finished(&store, &self.source, highest_version(&store));
        if !self.is_dry_run && import.as_ref() != Some(&exported) {
            self.shard.transaction(|shard| exported.save(shard))?;
        }
        Ok(())
    }

    /// Mozilla's tables may still hold users who were deleted here. Those who have moved are left to
    /// the export of their own node.
    fn export_deletions(&mut self, report: &mut CopyReport) -> Result<(), Error> {
        let mut after = Some(EVERYONE);
        while let Some(start) = after {
            let uids: Vec<Uid> = tables::users(&mut self.theirs, start, USERS_IN_A_PAGE)?
                .into_iter()
                .map(|(uid, _)| uid)
                .collect();
            after = uids.last().copied();
            for (uid, residence) in residences(&mut self.shard, &uids)? {
                report.removed_users += u64::from(residence == Residence::Deleted);
                if residence == Residence::Deleted && !self.is_dry_run {
                    self.theirs.transaction(|theirs| export::delete_user(theirs, uid))?;
                }
            }
        }
        Ok(())
    }

    fn compare_exported(&mut self, uid: Uid, report: &mut CopyReport) -> Result<(), Error> {
        let is_reported = report.problems.iter().any(|problem| problem.starts_with(&format!("uid {uid} ")));
        if is_reported || self.exportable(uid)?.is_none() {
            return Ok(());
        }
        match difference(&mut self.shard, &mut self.theirs, uid, self.clock.millis())? {
            Some(difference) => report
                .problems
                .push(format!("uid {uid}: {difference}; if the node is running, stop it and export again")),
            None if uid.get() > LARGEST_UID_OF_MOZILLAS => report.problems.push(format!(
                "uid {uid} was copied, but Mozilla's server serves no uid of more than ten digits"
            )),
            None => report.same += 1,
        }
        Ok(())
    }

    /// The user's store, unless what the shard holds of them is not all of it, or is no longer theirs.
    fn exportable(&mut self, uid: Uid) -> Result<Option<UserRecords>, Error> {
        Ok(if is_being_copied(&mut self.shard, uid)? || has_left(&mut self.shard, uid)? {
            None
        } else {
            Some(UserRecords::load(&mut self.shard, uid)?)
        })
    }
}

impl CopyReport {
    fn add_user(&mut self, Extent { rows, bytes }: Extent) {
        self.copied_users += 1;
        self.copied_records += rows;
        self.copied_bytes += bytes;
    }
}

/// The explanation, if the error means that Mozilla's tables cannot hold one user's data.
fn why_unfit(kind: DatabaseErrorKind, error: &dyn DatabaseErrorInformation) -> Option<&'static str> {
    if error.sqlstate().is_some_and(|code| UNFIT_TEXT_CODES.contains(&code.as_str())) {
        return Some(NO_NUL);
    }
    let is_unfit = kind == DatabaseErrorKind::UniqueViolation
        || UNFIT_TEXT.iter().any(|start| error.message().starts_with(start));
    is_unfit.then_some(NARROW_TABLES)
}

fn check_tables(theirs: &mut Connection, cure: &str) -> Result<(), Error> {
    if tables::exist(theirs)? {
        return Ok(());
    }
    Err(Error::internal(format!(
        "that database lacks Mozilla's tables `{}`, `collections` and `user_collections`; {cure}",
        Layout::of(theirs).records
    )))
}

fn diverged_on_import(uid: Uid) -> String {
    format!("uid {uid} has written both here and to Mozilla's server, and keeps what they have here")
}
