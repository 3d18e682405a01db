//! Counts that give an exact rank without reading the entries above it.
//!
//! A ranking's places are cut into ranges, and each range has a row with the number of its entries. There
//! are three tiers, and each range of a higher tier is a run of whole ranges of the tier below. A rank is
//! the sum of the ranges before it in each tier, and of the entries before it in its lowest range.

use diesel::prelude::*;
use eyrie_node_core::Connection;
use eyrie_shared::db::{Sql, SqlValue};
use eyrie_shared::on_backend;

use super::board::Ranking;
use super::schema::{counts, entries};

/// The most entries that a range of each tier has. One that grows past it is split.
const LARGEST_RANGE: [i64; 3] = if cfg!(test) { [4, 16, 64] } else { [256, 16_384, 1_048_576] };
pub(super) const TOP_TIER: i64 = 2;
/// Sorts after every place.
const END: &str = "z";
const ROWS_IN_A_STATEMENT: usize = 500;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Queryable)]
struct Range {
    first_place: String,
    entries: i64,
}

/// A place that has gained an entry (1) or lost one (-1).
pub(super) type Difference = (String, i64);

/// How many entries are ahead of `place`.
pub(super) fn ahead_of(conn: &mut Connection, ranking: Ranking, place: &str) -> QueryResult<i64> {
    let (mut ahead, mut start) = (0, String::new());
    for tier in (0..=TOP_TIER).rev() {
        let mut ranges = load(conn, ranking, tier, &start, place)?;
        start = ranges.pop().map_or(start, |own| own.first_place);
        ahead += ranges.iter().map(|range| range.entries).sum::<i64>();
    }
    let in_own_range = entries::table
        .filter(entries::board.eq(ranking.board).and(entries::period_start.eq(ranking.period_start)))
        .filter(entries::place.ge(&start).and(entries::place.lt(place)));
    Ok(ahead + on_backend!(conn, in_own_range.count().get_result::<i64>(conn))?)
}

pub(super) fn total(conn: &mut Connection, ranking: Ranking) -> QueryResult<i64> {
    Ok(load(conn, ranking, TOP_TIER, "", END)?.iter().map(|range| range.entries).sum())
}

/// Follows changes that have just been made to the entries, under their lock.
pub(super) fn update(
    conn: &mut Connection,
    ranking: Ranking,
    mut differences: Vec<Difference>,
) -> QueryResult<()> {
    differences.sort();
    let mut update = Update { conn, ranking, outdated: Default::default(), new: Default::default() };
    update.ranges_between(TOP_TIER, "", END, &differences)?;
    update.save()
}

struct Update<'a> {
    conn: &'a mut Connection,
    ranking: Ranking,
    /// For each tier, the rows to delete and those to insert.
    outdated: [Vec<Range>; 3],
    new: [Vec<Range>; 3],
}

impl Update<'_> {
    /// Applies the differences to the ranges of one tier from `start` up to `end`, and gives those as they then are.
    fn ranges_between(
        &mut self,
        tier: i64,
        start: &str,
        end: &str,
        mut differences: &[Difference],
    ) -> QueryResult<Vec<Range>> {
        let (stored, largest) =
            (load(self.conn, self.ranking, tier, start, end)?, LARGEST_RANGE[tier as usize]);
        let only = [Range { first_place: start.to_owned(), entries: 0 }];
        let (before, mut after) = (if stored.is_empty() { &only[..] } else { &stored }, Vec::new());
        for (index, range) in before.iter().enumerate() {
            let (start, end) =
                (&range.first_place, before.get(index + 1).map_or(end, |next| &next.first_place));
            let own;
            (own, differences) =
                differences.split_at(differences.partition_point(|(place, _)| place.as_str() < end));
            let entries = range.entries + own.iter().map(|(_, change)| change).sum::<i64>();
            let parts = match tier {
                0 if entries > largest => self.entries_between(start, end)?,
                1.. if !own.is_empty() => self.ranges_between(tier - 1, start, end, own)?,
                _ => Vec::new(),
            };
            if entries > largest && !parts.is_empty() {
                parts.into_iter().for_each(|part| append(&mut after, part, largest / 2));
            } else {
                append(&mut after, Range { first_place: start.clone(), entries }, largest / 2);
            }
        }
        let lacking_in = |others: &[Range], ranges: &[Range]| -> Vec<Range> {
            ranges.iter().filter(|range| others.binary_search(range).is_err()).cloned().collect()
        };
        self.outdated[tier as usize].extend(lacking_in(&after, &stored));
        self.new[tier as usize].extend(lacking_in(&stored, &after));
        Ok(after)
    }

    /// Each entry as a range of its own. The first begins at `start`.
    fn entries_between(&mut self, start: &str, end: &str) -> QueryResult<Vec<Range>> {
        let within = entries::table
            .filter(
                entries::board
                    .eq(self.ranking.board)
                    .and(entries::period_start.eq(self.ranking.period_start)),
            )
            .filter(entries::place.ge(start).and(entries::place.lt(end)));
        let conn = &mut *self.conn;
        let places: Vec<String> =
            on_backend!(conn, within.order(entries::place).select(entries::place).load(conn))?;
        let range = |(index, place)| Range {
            first_place: if index == 0 { start.to_owned() } else { place },
            entries: 1,
        };
        Ok(places.into_iter().enumerate().map(range).collect())
    }

    fn save(self) -> QueryResult<()> {
        let Self { conn, ranking: Ranking { board, period_start }, outdated, new } = self;
        for (tier, (outdated, new)) in (0_i64..).zip(outdated.iter().zip(&new)) {
            for ranges in outdated.chunks(ROWS_IN_A_STATEMENT) {
                let prefix =
                    [("tier", tier.into()), ("board", board.into()), ("period_start", period_start.into())];
                let places = ranges.iter().map(|range| range.first_place.as_str());
                Sql::new("DELETE FROM eyrie_entry_counts")
                    .where_key_in(conn.dialect(), "eyrie_entry_counts", prefix, "first_place", places)
                    .execute(conn)?;
            }
            for ranges in new.chunks(ROWS_IN_A_STATEMENT) {
                let rows = ranges.iter().map(|range| -> [SqlValue; 5] {
                    [
                        tier.into(),
                        board.into(),
                        period_start.into(),
                        range.first_place.as_str().into(),
                        range.entries.into(),
                    ]
                });
                Sql::new("INSERT INTO eyrie_entry_counts (tier, board, period_start, first_place, entries) VALUES ").push_rows(rows).execute(conn)?;
            }
        }
        Ok(())
    }
}

/// Joins `range` to the last one, if the two together have no more than `room` entries.
fn append(ranges: &mut Vec<Range>, range: Range, room: i64) {
    match ranges.last_mut() {
        Some(last) if last.entries + range.entries <= room => last.entries += range.entries,
        _ => ranges.push(range),
    }
}

/// The ranges that begin at `start` or after it, and before `end`.
fn load(
    conn: &mut Connection,
    ranking: Ranking,
    tier: i64,
    start: &str,
    end: &str,
) -> QueryResult<Vec<Range>> {
    let within = counts::table
        .filter(
            counts::tier
                .eq(tier)
                .and(counts::board.eq(ranking.board))
                .and(counts::period_start.eq(ranking.period_start)),
        )
        .filter(counts::first_place.ge(start).and(counts::first_place.lt(end)));
    on_backend!(
        conn,
        within.order(counts::first_place).select((counts::first_place, counts::entries)).load(conn)
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use diesel::Connection as _;
    use diesel::connection::SimpleConnection;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// With the tests' small ranges, this splits and joins ranges of every tier.
    #[test]
    fn ranks_are_exact_and_ranges_stay_few_and_small_as_a_board_grows_drifts_and_empties() {
        let mut conn = Connection::Sqlite(diesel::SqliteConnection::establish(":memory:").unwrap());
        conn.batch_execute(include_str!("0001.commons.sqlite.sql")).unwrap();
        let (mut random, ranking, mut places) =
            (StdRng::seed_from_u64(1), Ranking { board: 1, period_start: 0 }, BTreeMap::new());
        for round in 0..240 {
            let mut differences = Vec::new();
            for _ in 0..random.random_range(1..40) {
                let uid = random.random_range(0..400);
                differences.extend(places.remove(&uid).map(|place| (place, -1)));
                conn.batch_execute(&format!("DELETE FROM eyrie_entries WHERE uid = {uid}")).unwrap();
                if round < 140 {
                    let place = format!("{:04x}{uid:04x}", round + random.random_range(0..9));
                    conn.batch_execute(&format!(
                        "INSERT INTO eyrie_entries VALUES ({uid}, 1, 0, '{place}', 0, NULL, NULL, '', 0)"
                    ))
                    .unwrap();
                    differences.push((place.clone(), 1));
                    places.insert(uid, place);
                }
            }
            update(&mut conn, ranking, differences).unwrap();

            let mut sorted: Vec<&String> = places.values().collect();
            sorted.sort();
            for (ahead, place) in sorted.iter().enumerate().skip(round % 7).step_by(7) {
                assert_eq!(ahead_of(&mut conn, ranking, place).unwrap(), ahead as i64, "round {round}");
            }
            assert_eq!(total(&mut conn, ranking).unwrap(), places.len() as i64);
            for (tier, largest) in (0..).zip(LARGEST_RANGE) {
                let ranges = load(&mut conn, ranking, tier, "", END).unwrap();
                assert!(ranges.iter().all(|range| (0..=largest).contains(&range.entries)), "round {round}");
                assert!(
                    ranges.len() <= 8 * places.len() / largest as usize + 24,
                    "round {round}: {}",
                    ranges.len()
                );
            }
        }
    }
}
