//! Telling when a SQLite file takes very many writes.
//!
//! Those tend to change the same pages again and again. With a longer log each page is copied less often, and
//! with a larger cache it is read less often. The first commit after such a burst sets both back.

use std::time::{Duration, Instant};

/// The load is judged after this many writes. It is heavy if they came within the time below.
const WRITES_IN_A_WINDOW: usize = 1000;
const WINDOW: Duration = Duration::from_millis(500);
const PAGE_BYTES: i64 = 4096;
/// The shortest and the longest log that is copied, in pages.
pub(super) const LIGHT_LOG: i64 = 8000;
const HEAVY_LOG: i64 = 32_000;
const LOG_PAGES_PER_FILE_PAGE: i64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Load {
    #[default]
    Light,
    Heavy,
}

impl Load {
    /// The length in pages at which the log of a file of `file_bytes` is copied.
    ///
    /// One copy writes each page of the file at most once, so a log of many times the file's size saves
    /// little more. It is also slower to write, above all while it first grows.
    pub fn long_log(self, file_bytes: u64) -> i64 {
        let file_pages = i64::try_from(file_bytes).unwrap_or(i64::MAX) / PAGE_BYTES;
        (LOG_PAGES_PER_FILE_PAGE * file_pages).clamp(LIGHT_LOG, self.longest_log())
    }

    fn longest_log(self) -> i64 {
        match self {
            Self::Light => LIGHT_LOG,
            Self::Heavy => HEAVY_LOG,
        }
    }

    /// A log that starts over is cut down to the size limit, which is twice its longest usual size.
    pub fn pragmas(self) -> String {
        let cache_kib = if self == Self::Heavy { 48_000 } else { 2000 };
        format!(
            "PRAGMA cache_size = -{cache_kib}; PRAGMA journal_size_limit = {}",
            2 * PAGE_BYTES * self.longest_log()
        )
    }
}

#[derive(Default)]
pub(super) struct LoadMeter {
    pub load: Load,
    window_began: Option<Instant>,
    writes: usize,
}

impl LoadMeter {
    /// Counts the writes of one commit. Tells whether the load has changed.
    pub fn count(&mut self, writes: usize, now: Instant) -> bool {
        self.writes += writes;
        let is_late = now - *self.window_began.get_or_insert(now) > WINDOW;
        if !is_late && self.writes < WRITES_IN_A_WINDOW {
            return false;
        }
        let load = if is_late { Load::Light } else { Load::Heavy };
        std::mem::replace(self, Self { load, window_began: Some(now), writes: 0 }).load != load
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_load_is_heavy_only_while_writes_come_quickly() {
        let (mut meter, mut now) = (LoadMeter::default(), Instant::now());
        let mut after = |commits: usize, writes: usize, pause_ms: u64| {
            for _ in 0..commits {
                now += Duration::from_millis(pause_ms);
                meter.count(writes, now);
            }
            meter.load
        };
        assert_eq!(after(5000, 1, 1), Load::Light);
        assert_eq!(after(200, 16, 1), Load::Heavy);
        assert_eq!(after(1, 1, 10_000), Load::Light);
    }

    #[test]
    fn only_a_large_file_under_heavy_load_gets_a_longer_log() {
        let sizes = [0, 4_096_000, 16_384_000, 1_000_000_000, u64::MAX];
        assert_eq!(sizes.map(|bytes| Load::Heavy.long_log(bytes)), [8000, 8000, 16_000, 32_000, 32_000]);
        assert_eq!(sizes.map(|bytes| Load::Light.long_log(bytes)), [8000; 5]);
    }
}
