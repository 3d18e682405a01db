//! A scenario file: a load tester's own requests, each with a weight and the statuses that it should get.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use eyrie_shared::{Service, random_hex, settings};
use rand::seq::IndexedRandom;
use serde::Deserialize;

use crate::connection::Connections;
use crate::user::{Cause, User};

pub(crate) struct Script {
    pub service: Service,
    /// Defined with the default options, if the cluster is the command's own.
    pub leaderboards: Vec<String>,
    setup: Vec<Step>,
    requests: Vec<Step>,
}

struct Step {
    name: String,
    weight: u32,
    method: String,
    path: Template,
    /// Whole lines.
    headers: Template,
    body: Template,
    statuses: Vec<u16>,
    contains: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenScript {
    #[serde(default)]
    service: Service,
    #[serde(default)]
    leaderboards: Vec<String>,
    #[serde(default)]
    setup: Vec<WrittenStep>,
    #[serde(default)]
    request: Vec<WrittenStep>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenStep {
    name: Option<String>,
    weight: Option<u16>,
    method: Option<String>,
    path: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// Text, or a table that is sent as JSON.
    body: Option<serde_json::Value>,
    status: Option<Statuses>,
    contains: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "`status` must be a number such as 200, or a list of them")]
enum Statuses {
    One(u16),
    Any(Vec<u16>),
}

/// Text with placeholders, which are filled in anew for each request.
struct Template(Vec<Part>);

enum Part {
    Text(String),
    Uid,
    Random,
    Number(RangeInclusive<i64>),
}

impl Script {
    pub fn read(file: &Path) -> anyhow::Result<Self> {
        Self::parse(&settings::read_text(file)?).with_context(|| format!("in {}", file.display()))
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let WrittenScript { service, leaderboards, setup, request } =
            settings::parse_toml(text)?.try_into()?;
        let check = |section: &str, written: Vec<WrittenStep>| -> anyhow::Result<Vec<Step>> {
            (1..)
                .zip(written)
                .map(|(number, step)| {
                    Step::new(step).with_context(|| format!("[[{section}]] number {number}"))
                })
                .collect()
        };
        let script = Self {
            service,
            leaderboards,
            setup: check("setup", setup)?,
            requests: check("request", request)?,
        };
        ensure!(
            script.requests.iter().any(|step| step.weight > 0),
            "it needs a [[request]] whose weight is above 0"
        );
        Ok(script)
    }

    pub async fn prepare(&self, user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
        for step in &self.setup {
            step.send(user, connections).await?;
        }
        Ok(())
    }

    pub async fn act(&self, user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
        let step = self
            .requests
            .choose_weighted(&mut rand::rng(), |step| u64::from(step.weight))
            .map_err(|error| error.to_string())?;
        step.send(user, connections).await
    }
}

impl Step {
    fn new(
        WrittenStep { name, weight, method, path, headers, body, status, contains }: WrittenStep,
    ) -> anyhow::Result<Self> {
        let method = method.map_or_else(|| "GET".to_owned(), |method| method.trim().to_ascii_uppercase());
        ensure!(
            ["GET", "PUT", "POST", "PATCH", "DELETE"].contains(&&*method),
            "`method` must be GET, PUT, POST, PATCH or DELETE"
        );
        ensure!(method != "GET" || body.is_none(), "a `body` needs a `method` other than GET");
        let path = path.trim();
        ensure!(
            path.starts_with('/'),
            "`path` starts at the user's api_endpoint, with a slash, such as /records/notes"
        );
        let mut lines = String::new();
        for (name, value) in headers {
            let is_plain = !name.is_empty()
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
            ensure!(is_plain && !value.contains(char::is_control), "{name:?} is no valid header");
            let is_ours = ["authorization", "host", "content-type", "content-length", "transfer-encoding"]
                .contains(&&*name.to_ascii_lowercase());
            ensure!(!is_ours, "the load tester sets the header {name:?} itself; every body is sent as JSON");
            write!(lines, "{name}: {value}\r\n")?;
        }
        let statuses = match status {
            None => (200..300).collect(),
            Some(Statuses::One(status)) => vec![status],
            Some(Statuses::Any(statuses)) => statuses,
        };
        ensure!(
            !statuses.is_empty() && statuses.iter().all(|status| (200..600).contains(status)),
            "a `status` lies between 200 and 599"
        );
        let body = body.map(|body| body.as_str().map_or_else(|| body.to_string(), str::to_owned));
        let step = Self {
            name: name.unwrap_or_else(|| format!("{method} {path}")),
            weight: weight.unwrap_or(1).into(),
            method,
            path: Template::parse(path)?,
            headers: Template::parse(&lines)?,
            body: Template::parse(&body.unwrap_or_default())?,
            statuses,
            contains,
        };
        ensure!(
            step.path.fill(0).bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#'),
            "`path` must be percent-encoded"
        );
        Ok(step)
    }

    async fn send(&self, user: &mut User, connections: &mut Connections) -> Result<(), Cause> {
        let [path, headers, body] =
            [&self.path, &self.headers, &self.body].map(|template| template.fill(user.uid()));
        let reply =
            user.call_expecting(&self.statuses, connections, [&self.method, &path, &body], &headers).await;
        // The code comes first, since a run slows down at a cause that starts with 429 or 503.
        let reply = reply.map_err(|cause| format!("{cause} for {}", self.name))?;
        match &self.contains {
            Some(text) if !String::from_utf8_lossy(&reply).contains(text) => {
                Err(format!("wrong answer for {}", self.name))
            }
            _ => Ok(()),
        }
    }
}

impl Template {
    fn parse(text: &str) -> anyhow::Result<Self> {
        let mut pieces = text.split("${");
        let mut parts = vec![Part::Text(pieces.next().unwrap_or_default().to_owned())];
        for piece in pieces {
            let (name, rest) = piece.split_once('}').context("a `${` lacks its `}`")?;
            let range = || {
                name.split_once("..")
                    .and_then(|(low, high)| Some(low.trim().parse().ok()?..=high.trim().parse().ok()?))
            };
            parts.push(match (&*name.trim().to_ascii_lowercase(), range()) {
                ("uid", _) => Part::Uid,
                ("random", _) => Part::Random,
                (_, Some(range)) if !range.is_empty() => Part::Number(range),
                _ => bail!("`${{{name}}}` is no placeholder; there are `${{uid}}`, `${{random}}` and ranges such as `${{1..100}}`"),
            });
            parts.push(Part::Text(rest.to_owned()));
        }
        Ok(Self(parts))
    }

    fn fill(&self, uid: i64) -> String {
        let fill = |part: &Part| match part {
            Part::Text(text) => text.clone(),
            Part::Uid => uid.to_string(),
            Part::Random => random_hex::<8>(),
            Part::Number(range) => rand::random_range(range.clone()).to_string(),
        };
        self.0.iter().map(fill).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_filled_in_and_a_table_is_sent_as_json() {
        let script =
            Script::parse("[[request]]\nmethod = 'put'\npath = '/a/${ 7..7 }'\nbody = {a = {b = '${UID}'}}")
                .unwrap();
        let step = &script.requests[0];
        assert_eq!(
            [&step.method, &step.path.fill(3), &step.body.fill(3)],
            ["PUT", "/a/7", r#"{"a":{"b":"3"}}"#]
        );
    }

    #[test]
    fn each_mistake_is_named() {
        for (request, cause) in [
            ("path = 'game'", "number 1: `path` starts"),
            ("path = '/a b'", "percent-encoded"),
            ("path = '/${9..1}'", "`${9..1}` is no placeholder"),
            ("path = '/${uid'", "lacks its `}`"),
            ("path = '/a'\nbody = '{}'", "other than GET"),
            ("path = '/a'\nstatus = 'ok'", "`status` must be a number"),
            ("path = '/a'\nstatus = []", "between 200 and 599"),
            ("path = '/a'\nwieght = 2", "wieght"),
            ("path = '/a'\nweight = 0", "above 0"),
            ("path = '/a'\nheaders = {a = \"b\\r\\nc: d\"}", "no valid header"),
            ("path = '/a'\nheaders = {Host = 'b'}", "itself"),
        ] {
            let error = format!("{:#}", Script::parse(&format!("[[request]]\n{request}")).err().unwrap());
            assert!(error.contains(cause), "{request}: {error}");
        }
    }
}
