//! Reading and writing records.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};

use crate::api::segment;
use crate::{Client, Error, Request};

/// One of the user's buckets of records, from [`Client::bucket`].
///
/// Where a method takes `if_version`, it acts only if the record has that version; 0 means only if it is
/// absent. Otherwise it fails with 412.
#[derive(Clone, Debug)]
pub struct Bucket {
    pub(crate) client: Client,
    name: String,
}

/// A JSON object with an id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record<T = Value> {
    /// Its name within its bucket.
    pub id: String,
    /// That of the write which stored it. Each of a user's writes has a higher one.
    pub version: u64,
    /// What was stored.
    pub data: T,
}

/// A bucket, without its records.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct BucketSummary {
    /// The bucket's name.
    pub name: String,
    /// That of its last write.
    pub version: u64,
    /// How many records it has.
    pub count: u64,
    /// The size of their data.
    pub bytes: u64,
}

/// One of the writes for [`Client::write`].
#[derive(Clone, Debug, Serialize)]
pub struct Write {
    bucket: String,
    id: String,
    data: Option<Box<RawValue>>,
    deleted: bool,
    if_version: Option<u64>,
    ttl: Option<u32>,
}

impl Write {
    /// Creates or replaces a record. `data` must serialize as an object.
    pub fn put(bucket: &str, id: &str, data: &impl Serialize) -> Result<Self, Error> {
        Ok(Self {
            data: Some(to_raw_value(data).map_err(Error::invalid)?),
            deleted: false,
            ..Self::delete(bucket, id)
        })
    }

    /// Deletes a record, if it is there.
    pub fn delete(bucket: &str, id: &str) -> Self {
        Self {
            bucket: bucket.to_owned(),
            id: id.to_owned(),
            data: None,
            deleted: true,
            if_version: None,
            ttl: None,
        }
    }

    /// Writes only if the record has this version; with 0, only if it is absent.
    pub fn if_version(self, version: u64) -> Self {
        Self { if_version: Some(version), ..self }
    }

    /// Makes the record expire. The time is rounded up to whole seconds.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some((ttl.as_secs_f64().ceil() as u32).max(1)), ..self }
    }
}

impl Client {
    /// The bucket of this name. It sends nothing, and a bucket need not be created.
    pub fn bucket(&self, name: &str) -> Bucket {
        Bucket { client: self.clone(), name: name.to_owned() }
    }

    /// The user's buckets that have records.
    pub async fn buckets(&self) -> Result<Vec<BucketSummary>, Error> {
        self.member(Request::new("GET", "/records"), "buckets").await
    }

    /// Makes all of the writes or none, exactly once however often the request must be sent. Gives their version.
    pub async fn write(&self, writes: &[Write]) -> Result<u64, Error> {
        #[derive(Serialize)]
        struct Body<'a> {
            writes: &'a [Write],
        }
        self.member(Request::new("POST", "/records").json(&Body { writes })?, "version").await
    }
}

impl Bucket {
    /// One record, if it exists.
    pub async fn get<T: DeserializeOwned>(&self, id: &str) -> Result<Option<Record<T>>, Error> {
        let reply = self.client.send(self.request("GET", id)?).await?;
        (reply.code() != 404).then(|| reply.accepted()?.json()).transpose()
    }

    /// Creates or replaces a record, and gives its version. `data` must serialize as an object.
    pub async fn put(&self, id: &str, data: &impl Serialize, if_version: Option<u64>) -> Result<u64, Error> {
        match if_version {
            // As a batch, so that sending it again after a lost reply is no conflict with itself.
            Some(version) => {
                self.client.write(&[Write::put(&self.name, id, data)?.if_version(version)]).await
            }
            None => {
                let reply =
                    self.client.call::<Record<serde::de::IgnoredAny>>(self.request("PUT", id)?.json(data)?);
                Ok(reply.await?.version)
            }
        }
    }

    /// Applies a JSON merge patch to a record, and gives the result.
    pub async fn patch<T: DeserializeOwned>(
        &self,
        id: &str,
        patch: &impl Serialize,
        if_version: Option<u64>,
    ) -> Result<Record<T>, Error> {
        let request =
            self.request("PATCH", id)?.json(patch)?.header("content-type", "application/merge-patch+json");
        self.client
            .call(
                if_version
                    .into_iter()
                    .fold(request, |request, version| request.header("if-match", &format!("\"{version}\""))),
            )
            .await
    }

    /// Deletes a record, if it is there.
    pub async fn delete(&self, id: &str, if_version: Option<u64>) -> Result<(), Error> {
        self.client.write(&[Write { if_version, ..Write::delete(&self.name, id) }]).await.map(drop)
    }

    /// Deletes all of its records.
    pub async fn clear(&self) -> Result<(), Error> {
        self.client.act("DELETE", &self.path()?).await
    }

    pub(crate) fn path(&self) -> Result<String, Error> {
        Ok(format!("/records/{}", segment(&self.name)?))
    }

    fn request(&self, method: &str, id: &str) -> Result<Request, Error> {
        Ok(Request::new(method, &format!("{}/{}", self.path()?, segment(id)?)))
    }
}
