use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use eyrie_node_assignment::MAX_URL_CHARACTERS;
use eyrie_shared::settings::url_of;
use eyrie_shared::{BaseUrl, Secret};

use super::addresses::{Addresses, BEHIND_PROXY, listen_address};
use crate::output;
use crate::settings::DEFAULT_FILE;
use crate::settings::likely_mistakes::blocked_port;

const SERVE_AND_CHECK: &str = "Run `eyrie serve`, and then `eyrie doctor` to check it all.";
pub const PHONES_NEED_HTTPS: &str =
    "Phones need HTTPS: they refuse such an address, and still show a successful sync.";

#[derive(clap::Args)]
pub struct Args {
    /// The address that clients use, such as https://eyrie.example.com [default: http://127.0.0.1:8000]
    #[arg(long, value_name = "URL")]
    public_url: Option<BaseUrl>,
    /// Set up Firefox Sync, not a server for apps: tokens and storage on one port, with Mozilla's accounts
    #[arg(long)]
    sync: bool,
    /// With --sync: where to listen, such as 0.0.0.0:8000 [default: 127.0.0.1:8000, or an http URL's port]
    #[arg(long, value_name = "ADDRESS", requires = "sync", value_parser = listen_address)]
    listen: Option<SocketAddr>,
}

pub fn run(args: &Args, file: Option<&Path>) -> anyhow::Result<()> {
    let (file, addresses) = (file.unwrap_or(Path::new(DEFAULT_FILE)), args.addresses()?);
    let (settings, next_steps) = if args.sync { addresses.for_sync()? } else { addresses.for_apps()? };
    match write_private(file, &if addresses.direct { settings } else { settings + BEHIND_PROXY }) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!(
                "{} already exists, and is never overwritten; move it away, or name another with --config",
                file.display()
            )
        }
        written => written.with_context(|| format!("cannot write {}", file.display()))?,
    }
    output::line(format_args!(
        "Wrote {}. Keep it private and backed up: it holds the secret behind every token.\n\nNext:",
        file.display()
    ))?;
    blocked_port(&addresses.public_url)
        .iter()
        .chain(&next_steps)
        .try_for_each(|step| output::line(format_args!("  - {step}")))
}

impl Args {
    fn addresses(&self) -> anyhow::Result<Addresses> {
        let listen = self.listen.map_or_else(|| "127.0.0.1:8000".to_owned(), |listen| listen.to_string());
        let public_url = url_of("tokenserver", self.public_url.as_ref(), &listen)?;
        ensure!(
            !public_url.prefix().contains("/1.0/"),
            "--public-url is the server's own address; leave out the part from /1.0/ on"
        );
        ensure!(
            !matches!(public_url.host(), "0.0.0.0" | "[::]"),
            "no client can connect to {}; give that as --listen, and this machine's name as --public-url",
            public_url.host()
        );
        Ok(Addresses::new(public_url, self.listen, 8000))
    }
}

impl Addresses {
    /// The settings, and what to do next.
    fn for_apps(&self) -> anyhow::Result<(String, Vec<String>)> {
        let Self { public_url, interface, port, direct } = self;
        let node_port =
            port.checked_add(10).context("the port is too high: the node takes the tenth above it")?;
        let node_url = if *direct {
            format!("http://{}:{node_port}", public_url.host())
        } else {
            format!("{public_url}/node1")
        };
        let settings = format!(
            include_str!("init.toml"),
            master_secret = Secret::generate().expose(),
            admin_token = Secret::generate().expose(),
            interface = interface,
            port = port,
            public_url = public_url,
            node_port = node_port,
            node_url = node_url,
            site_port = port + 1,
            admin_port = port + 2,
            metrics_port = port + 3,
        );
        let steps = [
            Some("Add your identity provider to it, under [[identity]]. Until then, nobody can sign in.".to_owned()),
            (!direct).then(|| format!("Have your proxy forward {node_url} to 127.0.0.1:{node_port}, and the rest of {public_url} to 127.0.0.1:{port}.")),
            Some(SERVE_AND_CHECK.to_owned()),
        ];
        Ok((settings, steps.into_iter().flatten().collect()))
    }

    fn for_sync(&self) -> anyhow::Result<(String, Vec<String>)> {
        let Self { public_url, interface, port, direct } = self;
        ensure!(
            public_url.as_str().len() <= MAX_URL_CHARACTERS,
            "--public-url can have at most {MAX_URL_CHARACTERS} characters"
        );
        let (listen, token_url) = (format!("{interface}:{port}"), format!("{public_url}/1.0/sync/1.5"));
        let settings = format!(
            include_str!("init_sync.toml"),
            sync_secret = Secret::generate().expose(),
            admin_token = Secret::generate().expose(),
            listen = listen,
            public_url = public_url,
            admin_port = port.saturating_add(2),
            metrics_port = port.saturating_add(3),
        );
        let steps = [
            (!public_url.is_confidential())
                .then(|| format!("Consider an https:// address. {PHONES_NEED_HTTPS}")),
            (!direct).then(|| {
                format!("Have your proxy forward {public_url} to {listen}, and admit bodies of 3 MB.")
            }),
            Some(SERVE_AND_CHECK.to_owned()),
            Some(format!(
                "In the folder where Firefox is installed, create defaults/pref/eyrie.js with the line\n      \
                 pref(\"identity.sync.tokenserver.uri\", \"{token_url}\", locked);\n    \
                 then restart Firefox and sign in. On a phone, set that address as its custom Sync server."
            )),
            Some(
                "The first account that syncs gets in. Let in each later one with `eyrie users admit`."
                    .to_owned(),
            ),
        ];
        Ok((settings, steps.into_iter().flatten().collect()))
    }
}

/// Creates a file that only its owner can read. It fails if the file exists.
pub fn write_private(file: &Path, content: &str) -> std::io::Result<()> {
    let mut file = eyrie_shared::disk::create_private(file)?;
    file.write_all(content.as_bytes())?;
    file.sync_all()
}
