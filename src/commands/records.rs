//! `users records`: what one user stores.

use eyrie_node_assignment::Directory;
use eyrie_shared::Uid;
use eyrie_shared::insight::{BucketSummary, Contents, Look, StoredRecord};
use indicatif::HumanBytes;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The user's number, from `eyrie users list`
    #[arg(value_parser = super::users::uid)]
    uid: Uid,
    /// Show the records of this bucket
    bucket: Option<String>,
    /// Only ids after this
    #[arg(long, value_name = "ID", requires = "bucket")]
    after: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(Args { uid, bucket, after, json }: Args, directory: &Directory) -> anyhow::Result<()> {
    match directory.users.contents(Look { uid, bucket, after }).await? {
        contents if json => output::json(&contents),
        Contents::Buckets { buckets } => {
            let row = |BucketSummary { name, records, bytes, .. }| {
                [name, records.to_string(), HumanBytes(bytes.unsigned_abs()).to_string()]
            };
            output::table(["BUCKET", "RECORDS", "STORED"], buckets.into_iter().map(row))
        }
        Contents::Records { records, next } => {
            if let Some(id) = next {
                eprintln!("There are more: add --after {id:?}");
            }
            let row = |StoredRecord { id, version, data }| [id, version.to_string(), data];
            output::table(["ID", "VERSION", "DATA"], records.into_iter().map(row))
        }
    }
}
