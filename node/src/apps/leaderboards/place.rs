//! A score's place: text that sorts as its leaderboard does.
//!
//! It is three numbers of 14 hex digits. The first comes from the score, the second is the time at which
//! that was reached, and the third is a random id, which the score keeps as it changes. None names the user.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

const DIGITS: usize = 14;

/// The last time that this process has given to a score, in microseconds.
static LAST_TIME: AtomicI64 = AtomicI64::new(0);

/// `earlier` is the place that the user's score had so far.
pub(super) fn new(score: i64, is_ascending: bool, now: i64, earlier: Option<&str>) -> String {
    let key = (1 << 53) + if is_ascending { score } else { -score };
    // Scores within one millisecond keep their order. A clock that was set back is followed.
    let now = now.saturating_mul(1000).clamp(0, 1 << 55);
    let next = |last: i64| if (now..now + 1000).contains(&(last + 1)) { last + 1 } else { now };
    let time = next(LAST_TIME.update(Relaxed, Relaxed, next));
    let id = earlier.map_or_else(eyrie_shared::random_hex::<7>, |place| score_id(place).to_owned());
    format!("{key:0DIGITS$x}{time:0DIGITS$x}{id}")
}

pub(super) fn score_id(place: &str) -> &str {
    place.get(2 * DIGITS..).unwrap_or_default()
}

pub(super) fn parse(bytes: &[u8]) -> Option<String> {
    (bytes.len() == 3 * DIGITS && bytes.iter().all(u8::is_ascii_hexdigit))
        .then(|| String::from_utf8_lossy(bytes).into_owned())
}
