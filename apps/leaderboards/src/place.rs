//! A score's place: text that sorts as its leaderboard does.
//!
//! It is four numbers in hex: one from the score, the time at which that was reached, a count that orders
//! the scores of one millisecond, and a random id, which the score keeps as it changes. None names the user.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const ID_START: usize = 14 + 12 + 10;
const LENGTH: usize = ID_START + 12;

static SCORES_SO_FAR: AtomicU64 = AtomicU64::new(0);

/// `earlier` is the place that the user's score had so far.
pub(super) fn new(score: i64, is_ascending: bool, now: i64, earlier: Option<&str>) -> String {
    let key = (1 << 53) + if is_ascending { score } else { -score };
    let (time, count) = (now.clamp(0, (1 << 48) - 1), SCORES_SO_FAR.fetch_add(1, Relaxed) % (1 << 40));
    let id = earlier.map_or_else(eyrie_shared::random_hex::<6>, |place| score_id(place).to_owned());
    format!("{key:014x}{time:012x}{count:010x}{id}")
}

pub(super) fn score_id(place: &str) -> &str {
    place.get(ID_START..).unwrap_or_default()
}

pub(super) fn parse(bytes: &[u8]) -> Option<String> {
    (bytes.len() == LENGTH && bytes.iter().all(u8::is_ascii_hexdigit))
        .then(|| String::from_utf8_lossy(bytes).into_owned())
}
