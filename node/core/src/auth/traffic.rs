//! The last hour of users' requests, for the dashboard's charts.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use eyrie_shared::insight::Minute;
use eyrie_shared::lock;

const MINUTE_MS: i64 = 60_000;
const MINUTES: usize = 60;

#[derive(Default)]
pub(crate) struct Traffic(Mutex<VecDeque<Minute>>);

impl Traffic {
    pub(super) fn note(&self, now: i64, took: Duration, has_failed: bool) {
        let (at, took, mut minutes) = (start_of_minute(now), took.as_secs_f64() * 1000.0, lock(&self.0));
        // A request that ends on another thread may come just after the next minute's first.
        if minutes.back().is_none_or(|last| at > last.at || at < last.at - MINUTE_MS) {
            minutes.retain(|earlier| is_recent(earlier, now));
            minutes.push_back(Minute { at, ..Minute::default() });
        }
        if let Some(minute) = minutes.back_mut() {
            minute.requests += 1;
            minute.errors += u64::from(has_failed);
            minute.mean_ms += (took - minute.mean_ms) / minute.requests as f64;
            minute.max_ms = minute.max_ms.max(took);
        }
    }

    pub fn last_hour(&self, now: i64) -> Vec<Minute> {
        lock(&self.0).iter().filter(|minute| is_recent(minute, now)).copied().collect()
    }
}

fn start_of_minute(time: i64) -> i64 {
    time - time.rem_euclid(MINUTE_MS)
}

fn is_recent(minute: &Minute, now: i64) -> bool {
    (0..MINUTES as i64 * MINUTE_MS).contains(&(now - minute.at))
}
