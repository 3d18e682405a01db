//! `join`: making this machine a node, with a code from `eyrie nodes invite`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use axum::Router;
use axum::routing::get;
use eyrie_shared::http::{self, HttpSettings, Limits, Listener};
use eyrie_shared::join::{Claim, JOIN_PATH, OFFER_PATH, Offer, PROOF_PATH, Welcome};
use eyrie_shared::wire::ErrorBody;
use eyrie_shared::{BaseUrl, Clock, PROTOCOL, Service, Tasks, outbound, random_hex};
use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::addresses::{Addresses, BEHIND_PROXY, listen_address};
use super::init::write_private;
use crate::output;
use crate::settings::DEFAULT_FILE;

const PATIENCE: Duration = Duration::from_secs(20);
/// Hawk allows 60 s, and clients need some of that.
const MAX_SKEW_MS: u64 = 10_000;
const SHARD_FILE: &str = "node.db";
const HEAD: &str = "# A node that has joined a cluster. Its `secrets` open this node alone.\n\n";

#[derive(clap::Args)]
pub struct Args {
    /// The token server's address
    url: BaseUrl,
    /// From `eyrie nodes invite`
    code: String,
    /// Where to listen, such as 0.0.0.0:8010 [default: 127.0.0.1:8010 behind a proxy, or else the port of the node's URL]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// Serve the node's https URL without a proxy, with this certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
}

pub async fn run(args: &Args, file: Option<&Path>) -> anyhow::Result<()> {
    let file = file.unwrap_or(Path::new(DEFAULT_FILE));
    ensure!(
        args.url.is_confidential(),
        "the code and the node's secret would travel in the clear to {}; use an https address",
        args.url
    );
    let refuse_to_overwrite = |taken: &Path| {
        let cure = "move it away, or name a file in another folder with --config";
        ensure!(!taken.exists(), "{} already exists, and is never overwritten; {cure}", taken.display());
        Ok(())
    };
    refuse_to_overwrite(file)?;
    // Before the code is used up.
    tempfile::tempfile_in(file.with_file_name("."))
        .with_context(|| format!("cannot write {}", file.display()))?;

    let mut claim = Claim { code: args.code.clone(), proof: String::new() };
    let offer: Offer = args.call(OFFER_PATH, &claim).await?;
    check(&offer)?;
    if !offer.is_registered {
        refuse_to_overwrite(&file.with_file_name(SHARD_FILE))?;
    }
    let (listen, http_section) = args.port(&offer.url)?;
    claim.proof = random_hex::<16>();
    let tasks = Tasks::default();
    serve_proof(&claim.proof, &offer.url, &listen, &http_section, &tasks).await?;
    let welcome = args.call(JOIN_PATH, &claim).await;
    tasks.stop(Duration::ZERO).await;
    let welcome = welcome.with_context(|| format!("cannot join with {} leading to {listen}", offer.url))?;

    let text = format!("{HEAD}{}{http_section}", args.settings(&offer, &listen, welcome)?);
    write_private(file, &text)
        .with_context(|| format!("cannot write {}; invite this node with --again", file.display()))?;
    output::line(format_args!(
        "Joined as {}, and wrote {}. Run `eyrie serve`; the node then gets users.",
        offer.url,
        file.display()
    ))
}

fn check(offer: &Offer) -> anyhow::Result<()> {
    let older = if offer.protocol < PROTOCOL { "the token server" } else { "this machine" };
    ensure!(
        offer.protocol == PROTOCOL,
        "the token server speaks the internal protocol {}, and this build {PROTOCOL}; upgrade {older}",
        offer.protocol
    );
    let skew = offer.time.abs_diff(Clock::system().millis());
    ensure!(
        skew <= MAX_SKEW_MS,
        "this machine's clock is {} s off the token server's; set both by NTP",
        skew / 1000
    );
    Ok(())
}

async fn serve_proof(
    proof: &str,
    url: &BaseUrl,
    listen: &str,
    http_section: &str,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    let http: Option<HttpSettings> =
        http_section.parse::<Table>()?.remove("http").map(Value::try_into).transpose()?;
    let routes = http::mount(Router::new().route(PROOF_PATH, get(proof.to_owned())), Some(url));
    Listener::bind(listen).await?.serve(
        routes,
        Limits::default(),
        http.unwrap_or_default().transport()?,
        None,
        tasks,
    );
    Ok(())
}

impl Args {
    async fn call<T: DeserializeOwned>(&self, path: &str, claim: &Claim) -> anyhow::Result<T> {
        let url = &self.url;
        let reply =
            match outbound::client()?.post(format!("{url}{path}")).json(claim).timeout(PATIENCE).send().await
            {
                Ok(reply) => reply,
                Err(error) => bail!("{url} does not answer: {}", outbound::describe(&error)),
            };
        let (status, body) =
            (reply.status(), outbound::read_limited(reply, 1 << 20).await.map_err(anyhow::Error::msg)?);
        match serde_json::from_slice::<ErrorBody>(&body) {
            Ok(error) if status != 404 => bail!("{}", error.description()),
            _ => serde_json::from_slice(&body).ok().filter(|_| status.is_success()),
        }
        .with_context(|| format!("{url} answers {status}, as no token server that takes nodes would; check the address and its version"))
    }

    /// The address to listen on, and the `[http]` section that goes with it.
    fn port(&self, url: &BaseUrl) -> anyhow::Result<(String, String)> {
        let (Some(certificate), Some(key)) = (&self.tls_certificate, &self.tls_key) else {
            let Addresses { interface, port, direct, .. } = Addresses::new(url.clone(), self.listen, 8010);
            return Ok((format!("{interface}:{port}"), if direct { "" } else { BEHIND_PROXY }.to_owned()));
        };
        ensure!(url.is_https(), "the node was invited as {url}, which takes no certificate");
        let quoted = |path: &Path| anyhow::Ok(Value::try_from(std::path::absolute(path)?)?);
        let listen = self.listen.unwrap_or((Ipv4Addr::UNSPECIFIED, url.port()).into());
        Ok((
            listen.to_string(),
            format!("\n[http]\ntls_certificate = {}\ntls_key = {}\n", quoted(certificate)?, quoted(key)?),
        ))
    }

    fn settings(
        &self,
        offer: &Offer,
        listen: &str,
        Welcome { secrets, settings }: Welcome,
    ) -> anyhow::Result<Table> {
        let mut settings: Table = settings.parse()?;
        let mut node: Table = settings.remove("node").map(Value::try_into).transpose()?.unwrap_or_default();
        let (public_url, database_url) = (offer.url.as_str(), format!("sqlite://{SHARD_FILE}"));
        let texts = [("listen", listen), ("public_url", public_url), ("database_url", &database_url)];
        node.extend(texts.map(|(key, text)| (key.to_owned(), text.into())));
        node.insert("secrets".into(), secrets.into());
        match offer.service {
            Service::App => node.insert("tokenserver_url".into(), self.url.as_str().into()),
            Service::Sync => node.insert("service".into(), offer.service.name().into()),
        };
        settings.insert("node".into(), node.into());
        Ok(settings)
    }
}
