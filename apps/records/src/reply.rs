//! Records as JSON. Their data is stored as the text that was sent, and is written out unparsed.

use std::io::{self, Write};

use axum::http::header;
use axum::response::{IntoResponse, Response};
use eyrie_node_core::{Connection, Error, Uid};
use eyrie_records_engine::{Cursor, Listing, Order, UserRecords};
use utoipa::ToSchema;

/// A record, or in a listing with `since` its deletion.
#[derive(ToSchema)]
pub(super) struct Record {
    pub id: String,
    /// Above that of each of the user's earlier writes, and below 2^53.
    pub version: i64,
    /// Missing if the record is deleted.
    #[schema(value_type = Option<Object>, nullable = false)]
    pub data: Option<Vec<u8>>,
    /// True if it is there.
    #[schema(rename = "deleted", value_type = Option<bool>, nullable = false)]
    _deleted: (),
}

#[derive(ToSchema)]
pub(super) struct Export {
    /// Each bucket's records, by the bucket's name.
    #[schema(rename = "records")]
    _records: std::collections::BTreeMap<String, Vec<Record>>,
}

impl Record {
    pub fn new(id: String, version: i64, data: Option<Vec<u8>>) -> Self {
        Self { id, version, data, _deleted: () }
    }

    pub fn write(&self, out: &mut (impl Write + ?Sized)) -> io::Result<()> {
        write!(out, r#"{{"id":{},"version":{},"#, serde_json::to_string(&self.id)?, self.version)?;
        match &self.data {
            Some(data) => [br#""data":"#, &data[..], b"}"].iter().try_for_each(|part| out.write_all(part)),
            None => out.write_all(br#""deleted":true}"#),
        }
    }

    pub fn into_reply(self) -> Result<Response, Error> {
        let mut body = Vec::new();
        self.write(&mut body).map_err(Error::internal)?;
        Ok((etag(self.version), json(body)).into_response())
    }
}

impl From<eyrie_records_engine::Record> for Record {
    fn from(stored: eyrie_records_engine::Record) -> Self {
        Self::new(stored.id, stored.version, stored.payload)
    }
}

pub(super) fn json(body: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

pub(super) fn etag(version: i64) -> [(header::HeaderName, String); 1] {
    [(header::ETAG, format!("\"{version}\""))]
}

pub(super) fn export(conn: &mut Connection, uid: Uid, now: i64, out: &mut dyn Write) -> Result<(), Error> {
    let store = UserRecords::load(conn, uid)?;
    let all = Listing { order: Order::Oldest, with_payloads: true, ..Listing::default() };
    write!(out, "{{").map_err(Error::internal)?;
    for (index, bucket) in store.buckets.iter().enumerate() {
        let name = serde_json::Value::from(bucket.name.as_str());
        write!(out, "{}{name}:[", if index == 0 { "" } else { "," }).map_err(Error::internal)?;
        let (mut records, mut separator) = (Cursor::new(&store, &bucket.name, &all, now), "");
        while let Some(record) = records.next(conn)? {
            write!(out, "{separator}")
                .and_then(|()| Record::from(record).write(out))
                .map_err(Error::internal)?;
            separator = ",";
        }
        write!(out, "]").map_err(Error::internal)?;
    }
    write!(out, "}}").map_err(Error::internal)
}
