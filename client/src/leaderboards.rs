//! Submitting scores, and reading rankings.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::api::segment;
use crate::{Client, Error, Items, Request};

/// A leaderboard that the operator has defined, from [`Client::board`]. Its rankings are at most 2 s old.
#[derive(Clone, Debug)]
pub struct Board {
    client: Client,
    name: String,
    period: &'static str,
}

/// A score, for [`Board::submit`].
#[derive(Clone, Debug, Serialize)]
pub struct Score {
    score: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<Value>,
}

/// One player on a [`Board`].
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// From 1 on. The earlier of two equal scores is ahead.
    pub rank: u64,
    /// The name that the player chose, if any.
    pub name: Option<String>,
    /// Their score.
    pub score: i64,
    /// What they submitted with it, if anything.
    pub metadata: Option<Value>,
    /// Whether this is the client's own user.
    pub you: bool,
}

/// A run of a [`Board`]'s entries.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Standings {
    /// In the order of their ranks.
    pub entries: Vec<Entry>,
    /// The board's next reset in Unix seconds, if it has resets.
    pub resets_at: Option<u64>,
    next: Option<String>,
}

impl Score {
    /// `score` must lie within ±(2^53 − 1).
    pub fn new(score: i64) -> Self {
        Self { score, name: None, metadata: None }
    }

    /// Up to 64 characters, which everybody sees. Without it, the earlier name stays.
    pub fn name(self, name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..self }
    }

    /// A JSON object of up to 2 KiB, which everybody sees. Without it, the earlier one stays.
    pub fn metadata(self, metadata: Value) -> Self {
        Self { metadata: Some(metadata), ..self }
    }
}

impl Client {
    /// The leaderboard of this name. It sends nothing yet.
    pub fn board(&self, name: &str) -> Board {
        Board { client: self.clone(), name: name.to_owned(), period: "current" }
    }
}

impl Board {
    /// Submits a score to the current period, exactly once however often the request must be sent. Gives
    /// the score that is now kept.
    pub async fn submit(&self, score: &Score) -> Result<i64, Error> {
        self.client.member(Request::new("POST", &self.path()?).json(score)?, "score").await
    }

    /// Withdraws the user's score of the current period.
    pub async fn withdraw(&self) -> Result<(), Error> {
        self.client.act("DELETE", &self.path()?).await
    }

    /// The same board, whose reads give the standings at the last reset.
    pub fn previous(&self) -> Self {
        Self { period: "previous", ..self.clone() }
    }

    /// The first entries, at most 1,000.
    pub async fn top(&self, count: u16) -> Result<Standings, Error> {
        self.standings(&format!("limit={count}")).await
    }

    /// That many entries with the user in their middle, or none if they have no score.
    pub async fn around_me(&self, count: u16) -> Result<Standings, Error> {
        self.standings(&format!("limit={count}&around=me")).await
    }

    /// All entries, from the first on.
    pub fn entries(&self) -> Items<Entry> {
        let board = self.clone();
        Items::new(String::new(), move |cursor| {
            let board = board.clone();
            async move {
                let page = board.standings(&format!("cursor={cursor}")).await?;
                Ok((page.entries.into_iter().map(Ok).collect(), page.next))
            }
        })
    }

    async fn standings(&self, query: &str) -> Result<Standings, Error> {
        self.client
            .call(Request::new("GET", &format!("{}?period={}&{query}", self.path()?, self.period)))
            .await
    }

    fn path(&self) -> Result<String, Error> {
        Ok(format!("/leaderboards/{}", segment(&self.name)?))
    }
}
