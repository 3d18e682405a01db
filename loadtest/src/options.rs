use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::sync::Arc;

use eyrie_shared::{BaseUrl, Service};
use serde::Serialize;

use crate::script::Script;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scenario {
    /// Each request signs a new user in; it ends once there are --users of them
    FirstLogins,
    /// Known users fetch tokens
    ReturningLogins,
    /// Reads and increments of the sample game's number, four to one
    Game,
    /// GET /game alone
    Reads,
    /// POST /game/increment alone
    Increments,
    /// Reads and saves of a 1 KiB set, four to one
    Preferences,
    /// Logins, the game and preferences, with forged, replayed and malformed requests among them
    Mix,
    /// The mix, while a node is drained
    Drain,
    /// The mix, while a node is added and users are rebalanced onto it
    AddNodes,
    /// first-logins for Firefox Sync
    SyncFirstLogins,
    /// returning-logins for Firefox Sync
    SyncReturningLogins,
    /// Reads, writes and deletions of records, and listings of what has changed
    Records,
    /// Scores for the `sum` leaderboard `load`, its first page, and the page around the user
    Leaderboards,
    /// What Firefox asks of a Sync node
    Sync,
    /// Sync's `info/collections` alone, for users with 10 collections
    SyncInfo,
    /// Sync's PUT of one record of 500 bytes alone
    SyncPuts,
    /// Sync's POST of 100 new such records alone
    SyncPosts,
    /// Sync's GET of 1,000 such records alone; each user first uploads them
    SyncGets,
    /// GET of one record alone
    RecordReads,
    /// PUT of one record of 500 bytes alone
    RecordWrites,
    /// The weighted requests of --file
    File,
    /// The top rate of each kind of request, against an HTTP server that does no work
    Benchmark,
    /// Memory, a million users, overload, moves, large listings, waiting requests and ranks
    Limits,
    /// The load of the benchmark's floor
    #[value(skip)]
    Floor,
    /// The benchmark's bare hyper server
    #[value(hide = true)]
    FloorServer,
}

impl Scenario {
    /// As it is typed.
    pub(crate) fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self).map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

/// One of the measurements of `limits`.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Limit {
    Memory,
    Overload,
    Listings,
    ManyUsers,
    Drain,
    LargeCollections,
    LargeMoves,
    Waits,
    Ranks,
    ManyNodes,
    Neighbours,
    Backups,
}

#[derive(Clone, clap::Args)]
pub struct Args {
    /// What load to make
    pub(crate) scenario: Scenario,
    /// For `file`: a TOML file of requests, each with a weight and the statuses that it should get
    #[arg(long, value_name = "FILE", required_if_eq("scenario", "file"))]
    pub(crate) file: Option<PathBuf>,
    #[arg(skip)]
    pub(crate) script: Option<Arc<Script>>,
    /// A token server of yours [default: a cluster that this command starts and stops]
    #[arg(long, value_name = "URL")]
    pub(crate) server: Option<BaseUrl>,
    /// A PKCS #8 PEM key (RSA, P-256 or Ed25519) that --server trusts [default: ask `eyrie dev` for assertions]
    #[arg(long, value_name = "FILE", requires_all = ["server", "issuer", "audience"])]
    pub(crate) key: Option<PathBuf>,
    /// The `iss` of assertions made with --key
    #[arg(long, requires = "key")]
    pub(crate) issuer: Option<String>,
    /// The `aud` of assertions made with --key
    #[arg(long, requires = "key")]
    pub(crate) audience: Option<String>,
    /// Run the cluster on this MariaDB server, in databases that it creates and drops: mysql://USER:PASSWORD@HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with = "server")]
    pub(crate) mysql: Option<String>,
    /// The same for a PostgreSQL server: postgres://USER:PASSWORD@HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with = "server")]
    pub(crate) postgres: Option<String>,
    /// Nodes in the cluster
    #[arg(long, default_value = "2")]
    pub(crate) nodes: NonZeroUsize,
    /// Where the cluster's files go; it must be a real disk for writes to cost what they do
    #[arg(long, value_name = "DIR", default_value = ".")]
    pub(crate) scratch: PathBuf,

    /// How many users take part; each run makes new ones
    #[arg(long, default_value = "500")]
    pub(crate) users: NonZeroUsize,
    /// Requests in flight at once
    #[arg(long, default_value = "32")]
    pub(crate) connections: NonZeroUsize,
    /// Start this many requests a second, and count latency from when each should have started
    #[arg(long)]
    pub(crate) rate: Option<NonZeroU32>,
    /// Seconds to run
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=86_400))]
    pub(crate) duration: u32,
    /// For `benchmark` and `limits`: runs of each measurement, of which the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=15))]
    pub(crate) rounds: u8,
    /// For `limits`: a tenth of the users or fewer, to check the results and judge no figure
    #[arg(long)]
    pub(crate) small: bool,
    /// For `benchmark`: measure only the paths of these scenarios, such as reads,sync-puts
    #[arg(long, value_name = "SCENARIOS", value_delimiter = ',', hide_possible_values = true)]
    pub(crate) paths: Vec<Scenario>,
    /// For `limits`: take only these measurements
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub(crate) only: Vec<Limit>,
    /// Threads that send the requests
    #[arg(long, default_value = "1")]
    pub(crate) threads: NonZeroUsize,

    /// Fail if the 99th percentile of latency is above this many milliseconds
    #[arg(long, value_name = "MS")]
    pub(crate) max_p99: Option<f64>,
    /// Fail if fewer requests a second succeed
    #[arg(long, value_name = "N")]
    pub(crate) min_rate: Option<f64>,
    /// Fail if more requests than this fail
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) max_errors: u64,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
    /// Write a report with charts, as one file
    #[arg(long, value_name = "FILE")]
    pub(crate) html: Option<PathBuf>,
}

impl Args {
    /// What the nodes must serve. Logins alone need no node of their service.
    pub(crate) fn service(&self) -> Service {
        match &self.script {
            Some(script) => script.service,
            None if self.scenario.uses_sync_storage() => Service::Sync,
            None => Service::App,
        }
    }

    pub(crate) fn is_for_sync(&self) -> bool {
        self.scenario.is_for_sync() || self.service() == Service::Sync
    }
}
