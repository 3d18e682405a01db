//! When a leaderboard resets.

use chrono::{DateTime, Utc};
use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};

/// Five cron fields in UTC, or never.
pub(super) struct Schedule(Option<Cron>);

impl Schedule {
    /// Empty text means never.
    pub fn parse(text: &str) -> Result<Self, String> {
        let parser = CronParser::builder()
            .seconds(Seconds::Disallowed)
            .year(Year::Disallowed)
            .sloppy_ranges(true)
            .build();
        (!text.is_empty())
            .then(|| parser.parse(text))
            .transpose()
            .map(Self)
            .map_err(|error| error.to_string())
    }

    /// The last reset up to `time`, or 0 if there is none. Both are Unix milliseconds.
    pub fn period_start(&self, time: i64) -> i64 {
        let start = || self.0.as_ref()?.find_previous_occurrence(&whole_second(time)?, true).ok();
        start().map_or(0, |start| start.timestamp_millis())
    }

    /// The start of the period before that of `time`, if there is one.
    pub fn previous_start(&self, time: i64) -> Option<i64> {
        Some(self.period_start(time)).filter(|start| *start > 0).map(|start| self.period_start(start - 1))
    }

    /// The first reset after `time`, in Unix seconds.
    pub fn next_reset(&self, time: i64) -> Option<i64> {
        Some(self.0.as_ref()?.find_next_occurrence(&whole_second(time)?, false).ok()?.timestamp())
    }
}

fn whole_second(millis: i64) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp(millis.div_euclid(1000), 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_begins_at_the_very_millisecond_of_its_reset() {
        // 2026-12-21 00:00 UTC is a Monday.
        let (weekly, monday, week) =
            (Schedule::parse("0 0 * * 1").unwrap(), 1_797_811_200_000, 7 * 86_400_000);
        assert_eq!(
            [monday - 1, monday, monday + week - 1].map(|time| weekly.period_start(time)),
            [monday - week, monday, monday]
        );
        assert_eq!(weekly.previous_start(monday), Some(monday - week));
        assert_eq!(
            [monday - 1, monday].map(|time| weekly.next_reset(time)),
            [Some(monday / 1000), Some((monday + week) / 1000)]
        );
    }

    #[test]
    fn sunday_has_three_spellings() {
        let starts = ["0 0 * * 0", "0 0 * * 7", "0 0 * * sun"]
            .map(|text| Schedule::parse(text).unwrap().period_start(1_797_811_200_000));
        assert_eq!(starts, [1_797_724_800_000; 3]);
    }
}
