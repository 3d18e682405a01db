use std::io::{IsTerminal, Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use eyrie_client::{Change, Client, Identity, Request};
use eyrie_shared::BaseUrl;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use crate::{Settings, output};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("identity").required(true))]
pub struct Args {
    /// The token server [default: the one in the settings, or http://127.0.0.1:8000]
    #[arg(long, value_name = "URL")]
    server: Option<BaseUrl>,
    /// The user's proof of sign-in from their identity provider, such as an ID token
    #[arg(long, value_name = "JWT", group = "identity")]
    assertion: Option<String>,
    /// Sign in under any name; only `eyrie dev` allows it
    #[arg(long, value_name = "NAME", group = "identity")]
    dev_user: Option<String>,
    /// The provider's name, for an assertion that is no JWT
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// The device to sign in as
    #[arg(long, value_name = "ID", default_value = "eyrie-call")]
    device: String,
    /// A header to send, as 'Name: value'
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = header)]
    headers: Vec<(String, String)>,
    /// Follow a listing's `next`, and print each page on a line
    #[arg(long, conflicts_with_all = ["watch", "body"])]
    all: bool,
    /// For GET /records/BUCKET: print each record and then each change on a line, until interrupted
    #[arg(long, conflicts_with_all = ["headers", "body"])]
    watch: bool,
    /// GET, PUT, POST, PATCH or DELETE
    method: String,
    /// The route on the user's node, such as /game or /records/notes
    path: String,
    /// JSON, or - to read it from standard input
    body: Option<String>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected 'Name: value'")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

pub async fn run(args: Args, config: Option<&Path>) -> anyhow::Result<()> {
    let server = match args.server {
        Some(server) => server.to_string(),
        None => Settings::load(config)?.tokenserver.unwrap_or_default().url()?.to_string(),
    };
    let identity = args
        .dev_user
        .map_or_else(|| Identity::assertion(args.assertion.unwrap_or_default()), Identity::dev_user);
    let mut client = Client::builder(&server, identity).device(&args.device).patience(Duration::from_secs(5));
    if let Some(provider) = &args.provider {
        client = client.provider(provider);
    }

    let client = client.build()?;
    ensure!(
        args.method.eq_ignore_ascii_case("GET") || !(args.all || args.watch),
        "--all and --watch are for GET"
    );
    if args.watch {
        return watch(&client, &args.path).await;
    }

    let mut request = Request::new(&args.method, &args.path);
    if let Some(body) = args.body {
        let mut body = body.into_bytes();
        if body == b"-" {
            body.clear();
            std::io::stdin().read_to_end(&mut body)?;
        }
        request = request.body("application/json", body);
    }
    loop {
        request = args.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let reply = client.send(request).await.map_err(with_advice)?;
        if !reply.body().is_empty() {
            let body = if args.all { on_one_line(reply.body()) } else { reply.body().to_vec() };
            if std::io::stdout().is_terminal() {
                output::line(String::from_utf8_lossy(&body))?;
            } else {
                std::io::stdout().write_all(&[&body, &b"\n"[..]].concat())?;
            }
        }
        let reply = reply.accepted()?;
        let next = args.all.then(|| reply.json::<Page>().ok()?.next).flatten();
        let Some(next) = next else { return Ok(()) };
        let (path, query) = args.path.split_once('?').unwrap_or((&args.path, ""));
        let others = query.split('&').filter(|pair| !pair.is_empty() && !pair.starts_with("cursor="));
        request = Request::new(
            "GET",
            &format!("{path}?{}cursor={next}", others.map(|pair| format!("{pair}&")).collect::<String>()),
        );
    }
}

#[derive(Deserialize)]
struct Page {
    next: Option<String>,
}

async fn watch(client: &Client, path: &str) -> anyhow::Result<()> {
    let usage = "--watch takes the path /records/BUCKET, with no query but `?since=VERSION`";
    let (path, query) = path.split_once('?').unwrap_or((path, ""));
    let since = (!query.is_empty())
        .then(|| query.strip_prefix("since=").and_then(|since| since.parse().ok()).context(usage))
        .transpose()?;
    let name = path
        .trim_start_matches('/')
        .strip_prefix("records/")
        .filter(|name| !name.contains('/'))
        .context(usage)?;
    // A watch waits for a server that is down, but one that is not there at all is most likely a mistake.
    client.token().await.map_err(with_advice)?;
    let mut changes = client.bucket(&percent_decode_str(name).decode_utf8()?).watch::<Box<RawValue>>(since);
    while let Some(change) = changes.next().await? {
        match change {
            Change::Put(record) => {
                output::line(String::from_utf8_lossy(&on_one_line(&serde_json::to_vec(&record)?)))?
            }
            Change::Deleted { id, version, .. } => {
                output::line(format_args!(r#"{{"id":{},"version":{version},"deleted":true}}"#, json!(id)))?
            }
            Change::LostAfter(version) => output::line(json!({"lost_after": version}))?,
            Change::Reset => output::line(r#"{"reset":true}"#)?,
            _ => {}
        }
    }
    Ok(())
}

/// A record's data comes back as it was sent, and outside its strings JSON may have line breaks.
fn on_one_line(json: &[u8]) -> Vec<u8> {
    json.iter().copied().filter(|byte| !matches!(byte, b'\r' | b'\n')).collect()
}

fn with_advice(error: eyrie_client::Error) -> anyhow::Error {
    match &error {
        eyrie_client::Error::Unreachable { cause, .. } if !cause.contains("certificate") => {
            anyhow::anyhow!("{error}; start it (try `eyrie dev`), or name another with --server")
        }
        _ => error.into(),
    }
}
