//! Counting a run, and showing it.

use std::collections::BTreeMap;
use std::time::Duration;

use askama::Template;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Args;
use crate::options::Scenario;
use crate::user::Cause;

pub(crate) struct Recorder {
    /// Microseconds, of requests that succeeded.
    all: Histogram<u64>,
    this_second: Histogram<u64>,
    errors_this_second: u64,
    seconds: Vec<Second>,
    errors: BTreeMap<Cause, u64>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Second {
    succeeded: u64,
    failed: u64,
    p50_ms: f64,
    p99_ms: f64,
}

#[derive(Serialize, Template)]
#[template(path = "report.html")]
pub(crate) struct Report {
    scenario: Scenario,
    seconds: f64,
    pub succeeded: u64,
    /// Successes a second.
    pub rate: f64,
    p50_ms: f64,
    pub p99_ms: f64,
    p999_ms: f64,
    pub errors: BTreeMap<Cause, u64>,
    /// Requests that were sent again after an expiry or a move.
    pub detours: u64,
    pub players_checked: u64,
    pub wrong_numbers: u64,
    /// The checks and thresholds that did not hold.
    pub failures: Vec<String>,
    timeline: Vec<Second>,
}

/// One value of each second, as the points of a line in a box of 600 by 160.
struct Chart {
    title: &'static str,
    top: f64,
    points: String,
}

impl Recorder {
    pub fn new() -> anyhow::Result<Self> {
        let histogram = || Histogram::new_with_max(3_600_000_000, 3);
        Ok(Self {
            all: histogram()?,
            this_second: histogram()?,
            errors_this_second: 0,
            seconds: Vec::new(),
            errors: BTreeMap::new(),
        })
    }

    pub fn record(&mut self, at: Duration, latency: Duration, outcome: Result<(), Cause>) {
        while (self.seconds.len() as u64) < at.as_secs() {
            self.close_second();
        }
        match outcome {
            Ok(()) => [&mut self.all, &mut self.this_second]
                .into_iter()
                .for_each(|histogram| histogram.saturating_record(latency.as_micros() as u64)),
            Err(cause) => {
                self.errors_this_second += 1;
                *self.errors.entry(cause).or_default() += 1;
            }
        }
    }

    pub fn latest(&self) -> String {
        let describe = |last: &Second| {
            format!(
                "{} s: {} a second, p99 {:.1} ms, {} failed",
                self.seconds.len(),
                last.succeeded,
                last.p99_ms,
                last.failed
            )
        };
        self.seconds.last().map_or_else(|| "running".to_owned(), describe)
    }

    pub fn report(&mut self, args: &Args, elapsed: Duration) -> Report {
        // Leave out a last, partial second, which would look like a sudden drop in the rate.
        if self.seconds.is_empty() || elapsed.as_secs_f64() - self.seconds.len() as f64 > 0.9 {
            self.close_second();
        }
        Report {
            scenario: args.scenario,
            seconds: elapsed.as_secs_f64(),
            succeeded: self.all.len(),
            rate: self.all.len() as f64 / elapsed.as_secs_f64(),
            p50_ms: millis(&self.all, 0.5),
            p99_ms: millis(&self.all, 0.99),
            p999_ms: millis(&self.all, 0.999),
            errors: self.errors.clone(),
            detours: 0,
            players_checked: 0,
            wrong_numbers: 0,
            failures: Vec::new(),
            timeline: self.seconds.clone(),
        }
    }

    fn close_second(&mut self) {
        let (second, failed) = (&self.this_second, std::mem::take(&mut self.errors_this_second));
        self.seconds.push(Second {
            succeeded: second.len(),
            failed,
            p50_ms: millis(second, 0.5),
            p99_ms: millis(second, 0.99),
        });
        self.this_second.reset();
    }
}

impl Report {
    pub fn failed(&self) -> u64 {
        self.errors.values().sum()
    }

    pub fn judge(&mut self, args: &Args) {
        let Self { wrong_numbers, p99_ms, rate, ref errors, .. } = *self;
        let failures = [
            (wrong_numbers > 0).then(|| match args.scenario.plays() {
                true => format!("{wrong_numbers} players' numbers are not their acknowledged increments"),
                false => format!(
                    "{wrong_numbers} users were given answers that do not fit their acknowledged writes"
                ),
            }),
            (self.failed() > args.max_errors)
                .then(|| format!("more than {} requests failed: {errors:?}", args.max_errors)),
            args.max_p99
                .filter(|limit| p99_ms > *limit)
                .map(|limit| format!("p99 is {p99_ms:.1} ms, above {limit}")),
            args.min_rate
                .filter(|limit| rate < *limit)
                .map(|limit| format!("the rate is {rate:.0} a second, below {limit}")),
        ];
        self.failures.extend(failures.into_iter().flatten());
    }

    pub fn table(&self) -> String {
        table(self.figures())
    }

    pub fn html(&self) -> askama::Result<String> {
        self.render()
    }

    fn figures(&self) -> Vec<[String; 2]> {
        let figures = [
            ("succeeded", format!("{} in {:.1} s", self.succeeded, self.seconds)),
            ("rate", format!("{:.0} a second", self.rate)),
            ("p50", format!("{:.2} ms", self.p50_ms)),
            ("p99", format!("{:.2} ms", self.p99_ms)),
            ("p99.9", format!("{:.2} ms", self.p999_ms)),
            ("resent after an expiry or a move", self.detours.to_string()),
            (
                "players with a wrong number",
                format!("{} of {} checked", self.wrong_numbers, self.players_checked),
            ),
            ("failed", self.failed().to_string()),
        ];
        let errors = self
            .errors
            .iter()
            .map(|(cause, count)| [format!("  {}", cause.escape_debug()), count.to_string()]);
        figures.into_iter().map(|(name, value)| [name.to_owned(), value]).chain(errors).collect()
    }

    fn charts(&self) -> [Chart; 4] {
        let chart = |title, value: fn(&Second) -> f64| {
            let (top, step) =
                (self.timeline.iter().map(value).fold(1.0, f64::max), 600.0 / self.timeline.len() as f64);
            let point = |(index, second)| {
                format!(
                    "{0:.1},{2:.1} {1:.1},{2:.1} ",
                    index as f64 * step,
                    (index + 1) as f64 * step,
                    160.0 - 155.0 * value(second) / top
                )
            };
            Chart { title, top, points: self.timeline.iter().enumerate().map(point).collect() }
        };
        [
            chart("Successes a second", |second| second.succeeded as f64),
            chart("Failures a second", |second| second.failed as f64),
            chart("p50, in ms", |second| second.p50_ms),
            chart("p99, in ms", |second| second.p99_ms),
        ]
    }
}

pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).add_rows(rows);
    table.trim_fmt()
}

fn millis(histogram: &Histogram<u64>, quantile: f64) -> f64 {
    histogram.value_at_quantile(quantile) as f64 / 1000.0
}
