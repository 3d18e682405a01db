//! Listing a bucket, and following its changes.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::items::Fetched;
use crate::{Bucket, Error, Items, Record, Request};

/// Seconds. Proxies commonly end a request after 30 or 60.
const WAIT: u32 = 25;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What a copy of a bucket must do next to stay the same as the server's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<T = Value> {
    /// Store this record.
    Put(Record<T>),
    /// Drop this record.
    #[non_exhaustive]
    Deleted {
        /// The record's id.
        id: String,
        /// That of the deletion.
        version: u64,
    },
    /// The server has lost the writes after this version, or with 0 all. What you hold from after it may be the
    /// only copy, so make unsent writes of it. [`Change::Reset`] follows.
    LostAfter(u64),
    /// The server no longer knows all that has changed. Drop what it has given you, and keep your unsent
    /// writes. All of its records follow.
    Reset,
    /// The copy is whole up to this version. Save it, to go on from there another time.
    UpToDate(u64),
}

#[derive(Deserialize)]
struct Page {
    records: Vec<Listed>,
    version: u64,
    next: Option<String>,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
    version: u64,
    data: Option<Box<RawValue>>,
}

/// How far a listing has come.
#[derive(Default)]
struct Position {
    since: Option<u64>,
    cursor: Option<String>,
    /// Whether it has been up to date once, and so waits for news.
    waits: bool,
}

impl Bucket {
    /// All of its records, the oldest first. One that is written meanwhile may come twice.
    pub fn records<T: DeserializeOwned + Send + 'static>(&self) -> Items<Record<T>> {
        let bucket = self.clone();
        Items::new(None, move |cursor| {
            let bucket = bucket.clone();
            async move {
                let page = bucket.page(&Position { cursor, ..Position::default() }).await?;
                Ok((page.records.into_iter().map(Listed::into_record).collect(), page.next.map(Some)))
            }
        })
    }

    /// What has changed since a version, or with `None` everything. It ends with [`Change::UpToDate`].
    pub fn changes<T: DeserializeOwned + Send + 'static>(&self, since: Option<u64>) -> Items<Change<T>> {
        self.follow(since, false)
    }

    /// Like [`Bucket::changes`], and then each later change as it happens.
    ///
    /// It outlasts new tokens, moves and outages of any length. It ends only with an error that waiting
    /// does not cure, such as a blocked account.
    pub fn watch<T: DeserializeOwned + Send + 'static>(&self, since: Option<u64>) -> Items<Change<T>> {
        self.follow(since, true)
    }

    fn follow<T: DeserializeOwned + Send + 'static>(
        &self,
        since: Option<u64>,
        is_live: bool,
    ) -> Items<Change<T>> {
        let bucket = self.clone();
        Items::new(Position { since, ..Position::default() }, move |position| {
            bucket.clone().next_changes(position, is_live)
        })
    }

    async fn next_changes<T: DeserializeOwned>(
        self,
        position: Position,
        is_live: bool,
    ) -> Result<Fetched<Change<T>, Position>, Error> {
        let Page { records, version, next } = match self.page(&position).await {
            Ok(page) => page,
            Err(Error::Refused(refusal)) if refusal.status == "history-gone" => {
                let changes = refusal.lost_after.map(Change::LostAfter).into_iter().chain([Change::Reset]);
                return Ok((changes.map(Ok).collect(), Some(Position::default())));
            }
            Err(error) if is_live && error.is_passing() => {
                tokio::time::sleep(RETRY_PAUSE.mul_f64(1.0 + rand::random::<f64>())).await;
                return Ok((Vec::new(), Some(position)));
            }
            Err(error) => return Err(error),
        };
        let mut changes: Vec<_> = records.into_iter().map(Listed::into_change).collect();
        if next.is_some() {
            return Ok((changes, Some(Position { cursor: next, ..position })));
        }
        if !position.waits || position.since != Some(version) {
            changes.push(Ok(Change::UpToDate(version)));
        }
        Ok((changes, is_live.then_some(Position { since: Some(version), cursor: None, waits: true })))
    }

    async fn page(&self, position: &Position) -> Result<Page, Error> {
        let query = match (&position.cursor, position.since) {
            (Some(cursor), _) => format!("&cursor={cursor}"),
            (None, Some(since)) => format!("&since={since}&wait={}", if position.waits { WAIT } else { 0 }),
            (None, None) => String::new(),
        };
        self.client.call(Request::new("GET", &format!("{}?limit=1000{query}", self.path()?))).await
    }
}

impl Listed {
    fn into_change<T: DeserializeOwned>(self) -> Result<Change<T>, Error> {
        match self.data {
            Some(_) => self.into_record().map(Change::Put),
            None => Ok(Change::Deleted { id: self.id, version: self.version }),
        }
    }

    fn into_record<T: DeserializeOwned>(self) -> Result<Record<T>, Error> {
        let Self { id, version, data } = self;
        let data = serde_json::from_str(data.as_deref().map_or("null", RawValue::get));
        let data = data.map_err(|error| Error::UnexpectedReply(format!("the record {id:?}: {error}")))?;
        Ok(Record { id, version, data })
    }
}
