//! Where backups are: a folder, or a prefix in an S3 bucket.
//!
//! A folder does not go through `object_store`, whose files are neither private nor flushed.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, ensure};
use eyrie_shared::{disk, is_public_host};
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path as ObjectPath;
use object_store::{ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;

const SMALLEST_PART: u64 = 8 << 20;
const MOST_PARTS: u64 = 10_000;

#[derive(Clone, Debug)]
pub enum Location {
    Folder(PathBuf),
    S3(Prefix),
}

#[derive(Clone, Debug)]
pub struct Prefix {
    bucket: String,
    path: ObjectPath,
    client: Arc<OnceLock<AmazonS3>>,
}

/// The names directly inside a location.
#[derive(Default)]
pub(crate) struct Children {
    pub folders: Vec<String>,
    /// Each with its size.
    pub files: BTreeMap<String, u64>,
}

impl Location {
    /// Makes a relative folder start at `folder`.
    pub fn anchor(&mut self, folder: &Path) {
        if let Self::Folder(path) = self {
            *path = folder.join(&*path);
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) => Some(path),
            Self::S3(_) => None,
        }
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Folder(one), Self::Folder(two)) => {
                std::path::absolute(one).ok() == std::path::absolute(two).ok()
            }
            _ => self.to_string() == other.to_string(),
        }
    }

    pub(crate) fn join(&self, name: &str) -> Self {
        match self {
            Self::Folder(path) => Self::Folder(path.join(name)),
            Self::S3(prefix) => Self::S3(Prefix { path: prefix.path.clone().join(name), ..prefix.clone() }),
        }
    }

    /// There are none in a location that does not exist.
    pub(crate) async fn children(&self) -> anyhow::Result<Children> {
        let list = async {
            let mut children = Children::default();
            match self {
                Self::Folder(path) if !path.try_exists()? => {}
                Self::Folder(path) => {
                    for entry in path.read_dir()? {
                        let entry = entry?;
                        let name = entry.file_name().to_string_lossy().into_owned();
                        match entry.path().metadata() {
                            Ok(found) if found.is_dir() => children.folders.push(name),
                            found => drop(children.files.insert(name, found.map_or(0, |found| found.len()))),
                        }
                    }
                }
                Self::S3(prefix) => {
                    let found = prefix.client()?.list_with_delimiter(Some(&prefix.path)).await?;
                    let name = |path: &ObjectPath| path.filename().map(str::to_owned);
                    children.folders.extend(found.common_prefixes.iter().filter_map(name));
                    let objects = found.objects.iter().filter(|object| object.location != prefix.path);
                    children
                        .files
                        .extend(objects.filter_map(|object| Some((name(&object.location)?, object.size))));
                }
            }
            anyhow::Ok(children)
        };
        list.await.with_context(|| format!("cannot list {self}"))
    }

    /// The file at this location, and its size. `None` if there is none.
    pub(crate) async fn open(&self) -> anyhow::Result<Option<(Box<dyn AsyncRead + Send + Unpin>, u64)>> {
        let open = async {
            let found: (Box<dyn AsyncRead + Send + Unpin>, u64) = match self {
                Self::Folder(path) => match tokio::fs::File::open(path).await {
                    Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                    file => (Box::new(file?), path.metadata()?.len()),
                },
                Self::S3(prefix) => match prefix.client()?.get(&prefix.path).await {
                    Err(object_store::Error::NotFound { .. }) => return Ok(None),
                    object => {
                        let object = object?;
                        let size = object.meta.size;
                        (
                            Box::new(StreamReader::new(object.into_stream().map_err(std::io::Error::other))),
                            size,
                        )
                    }
                },
            };
            anyhow::Ok(Some(found))
        };
        open.await.with_context(|| format!("cannot read {self}"))
    }

    /// For a small file.
    pub(crate) async fn read(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let (Some((mut file, _)), mut bytes) = (self.open().await?, Vec::new()) else { return Ok(None) };
        file.read_to_end(&mut bytes).await.with_context(|| format!("cannot read {self}"))?;
        Ok(Some(bytes))
    }

    /// Creates a small file, durably.
    pub(crate) async fn write(&self, bytes: Vec<u8>) -> anyhow::Result<()> {
        let written = match self.clone() {
            Self::Folder(path) => {
                let write = move || {
                    let mut file = disk::create_private(&path)?;
                    file.write_all(&bytes)
                        .and_then(|()| file.sync_all())
                        .and_then(|()| disk::sync_folder_of(&path))
                };
                crate::blocking(write).await
            }
            Self::S3(prefix) => {
                async { Ok(prefix.client()?.put(&prefix.path, bytes.into()).await.map(drop)?) }.await
            }
        };
        written.with_context(|| format!("cannot write {self}"))
    }

    pub(crate) async fn remove_file(&self) -> anyhow::Result<()> {
        let removed = match self.clone() {
            Self::Folder(path) => {
                crate::blocking(move || {
                    std::fs::remove_file(&path).and_then(|()| disk::sync_folder_of(&path))
                })
                .await
            }
            Self::S3(prefix) => async { Ok(prefix.client()?.delete(&prefix.path).await?) }.await,
        };
        removed.with_context(|| format!("cannot delete {self}"))
    }
}

impl Prefix {
    /// Sends a file one part at a time, which is all that it holds in memory.
    pub(crate) async fn upload(&self, file: &Path) -> anyhow::Result<()> {
        let (client, size, mut file) =
            (self.client()?, file.metadata()?.len(), tokio::fs::File::open(file).await?);
        let (mut upload, part_size) =
            (client.put_multipart(&self.path).await?, size.div_ceil(MOST_PARTS).max(SMALLEST_PART));
        let send = async {
            for start in (0..size).step_by(part_size.try_into()?) {
                let mut part = vec![0; part_size.min(size - start).try_into()?];
                file.read_exact(&mut part).await?;
                upload.put_part(part.into()).await?;
            }
            anyhow::Ok(upload.complete().await?)
        };
        if let Err(error) = send.await {
            // Its parts would be stored, and paid for, out of sight.
            let _ = upload.abort().await;
            return Err(error);
        }
        let stored = client.head(&self.path).await?.size;
        ensure!(stored == size, "{stored} of its {size} bytes have arrived");
        Ok(())
    }

    fn client(&self) -> anyhow::Result<&AmazonS3> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let retry =
            RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(300), ..RetryConfig::default() };
        // A download may take hours, so only silence ends one.
        let mut builder = (AmazonS3Builder::from_env().with_bucket_name(&self.bucket).with_retry(retry))
            .with_config(Key::Client(ClientConfigKey::Timeout), "24h")
            .with_config(Key::Client(ClientConfigKey::ReadTimeout), "120s");
        if let Some(endpoint) =
            [Key::S3Endpoint, Key::Endpoint].iter().find_map(|key| builder.get_config_value(key))
        {
            let url = url::Url::parse(&endpoint).context("AWS_ENDPOINT_URL is no URL")?;
            let has_keys = builder.get_config_value(&Key::AccessKeyId).is_some();
            ensure!(
                has_keys || url.host_str().is_some_and(|host| host.ends_with(".amazonaws.com")),
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            );
            if url.host_str().is_some_and(|host| !is_public_host(host)) {
                builder = builder.with_allow_http(true);
            }
            let is_plain = builder.get_config_value(&Key::Client(ClientConfigKey::AllowHttp));
            ensure!(
                url.scheme() == "https" || is_plain.is_some_and(|is_plain| is_plain != "false"),
                "AWS_ENDPOINT_URL would send the backup over a public network without TLS; use https, or set AWS_ALLOW_HTTP=true"
            );
        }
        let client = builder.build()?;
        Ok(self.client.get_or_init(|| client))
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a folder, or s3://BUCKET/PREFIX";
        let text = text.trim();
        let Some((scheme, rest)) = text.split_once("://") else {
            return match text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("s3:"))
                || text.is_empty()
            {
                true => Err(EXPECTED.to_owned()),
                false if text.starts_with('~') => {
                    Err("only a shell knows `~`; write the whole path".to_owned())
                }
                false => Ok(Self::Folder(text.into())),
            };
        };
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        let is_bucket =
            !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        if !scheme.eq_ignore_ascii_case("s3") || !is_bucket {
            return Err(format!("{EXPECTED}; the server and the keys go in the AWS_ variables"));
        }
        let path = ObjectPath::parse(path.trim_matches('/')).map_err(|error| error.to_string())?;
        Ok(Self::S3(Prefix { bucket: bucket.to_owned(), path, client: Arc::default() }))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::S3(Prefix { bucket, path, .. }) => write!(f, "s3://{bucket}/{path}"),
        }
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_read_as_people_write_it() {
        for (typed, shown) in
            [(" backups ", "backups/x"), ("S3://b/a/c/", "s3://b/a/c/x"), ("s3://b", "s3://b/x")]
        {
            assert_eq!(typed.parse::<Location>().unwrap().join("x").to_string(), shown);
        }
        for typed in ["", "s3://", "s3:/b/a", "https://s3.example.com/b", "s3://key:hunter2@b/a"] {
            let error = typed.parse::<Location>().unwrap_err();
            assert!(error.contains("s3://BUCKET") && !error.contains("hunter2"), "{error}");
        }
    }
}
