//! Reading one record, and listing a collection.

use std::io::Write;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::Response;
use eyrie_node_core::{Connection, Error, Uid, User};
use eyrie_records_engine::{Cursor, Listing, Record, UserRecords};

use super::query::{Parameters, offset};
use super::reply::{Answer, JSON, NEXT_OFFSET, Precondition, RECORDS, found};
use super::{App, bso};

/// A larger listing goes through the spool.
const LARGEST_LISTING_IN_MEMORY: usize = 2 << 20;
const BYTES_IN_A_FILE_WRITE: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    List,
    Newlines,
}

struct Request {
    uid: Uid,
    collection: String,
    listing: Listing,
    precondition: Precondition,
    format: Format,
    now: i64,
}

enum Outcome {
    Stopped(Response),
    TooLarge,
    /// The reply without its body, and the part of that which was not written to a file.
    Listed(Response, Vec<u8>),
}

pub(super) async fn record(
    State(app): State<Arc<App>>,
    user: User,
    Path((_, collection, id)): Path<(Uid, String, String)>,
    uri: Uri,
    headers: HeaderMap,
) -> Answer {
    Parameters::parse(uri.query())?.listing()?;
    let precondition = Precondition::of_read(&headers)?;
    let record = Record::select(&app.node, &user, collection, id).await?.ok_or_else(no_such_record)?;
    let mut body = Vec::new();
    bso::write(&mut body, &record).map_err(Error::internal)?;
    Ok(precondition.stop(record.version).unwrap_or_else(|| found(record.version, body)))
}

pub(super) async fn collection(
    State(app): State<Arc<App>>,
    user: User,
    Path((uid, collection)): Path<(Uid, String)>,
    uri: Uri,
    headers: HeaderMap,
) -> Answer {
    let (listing, format) = (Parameters::parse(uri.query())?.listing()?, Format::accepted(&headers)?);
    let request = Arc::new(Request {
        uid,
        collection,
        listing,
        format,
        precondition: Precondition::of_read(&headers)?,
        now: app.node.now(),
    });
    let small = Arc::clone(&request);
    match app.node.read(&user, move |conn| small.list(conn, None)).await? {
        Outcome::Stopped(response) => return Ok(response),
        Outcome::Listed(response, body) => return Ok(response.map(|_| body.into())),
        Outcome::TooLarge => {}
    }
    let place = app.spool.reserve(uid).await?;
    let spool = move |conn: &mut Connection| {
        let mut file = place.create()?;
        match request.list(conn, Some(&mut file))? {
            Outcome::Listed(mut response, rest) => {
                let (body, length) = file
                    .write_all(&rest)
                    .and_then(|()| Arc::clone(&place).send(file))
                    .map_err(Error::internal)?;
                response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
                Ok(response.map(|_| body))
            }
            Outcome::Stopped(response) => Ok(response),
            Outcome::TooLarge => Err(Error::internal("a listing did not fit into its file")),
        }
    };
    app.node.long_read(&user, spool).await
}

pub(super) fn no_such_record() -> Error {
    Error::new(StatusCode::NOT_FOUND, "no-such-record", "there is no such record")
}

impl Request {
    fn list(&self, conn: &mut Connection, mut file: Option<&mut std::fs::File>) -> Result<Outcome, Error> {
        let store = UserRecords::load(conn, self.uid)?;
        let version = store.version_of(&self.collection);
        if let Some(stop) = self.precondition.stop(version) {
            return Ok(Outcome::Stopped(stop));
        }
        let is_list = self.format == Format::List;
        let (mut cursor, mut count) =
            (Cursor::new(&store, &self.collection, &self.listing, self.now), 0_usize);
        let mut out = Vec::from_iter(is_list.then_some(b'['));
        while let Some(record) = cursor.next(conn)? {
            match &mut file {
                None if out.len() > LARGEST_LISTING_IN_MEMORY => return Ok(Outcome::TooLarge),
                Some(file) if out.len() > BYTES_IN_A_FILE_WRITE => {
                    file.write_all(&out).map(|()| out.clear()).map_err(Error::internal)?
                }
                _ => {}
            }
            out.extend((is_list && count > 0).then_some(b','));
            bso::write(&mut out, &record).map_err(Error::internal)?;
            out.extend((!is_list).then_some(b'\n'));
            count += 1;
        }
        out.extend(is_list.then_some(b']'));

        let mut response = found(version, Body::empty());
        let headers = response.headers_mut();
        headers.insert(
            header::CONTENT_TYPE,
            if is_list { JSON } else { HeaderValue::from_static("application/newlines") },
        );
        headers.insert(RECORDS, count.into());
        if cursor.has_more(conn)? {
            headers
                .insert(NEXT_OFFSET, offset(cursor.position.as_ref()).try_into().map_err(Error::internal)?);
        }
        Ok(Outcome::Listed(response, out))
    }
}

impl Format {
    /// The one that `Accept` gives the highest quality. Among equals, the first.
    pub fn accepted(headers: &HeaderMap) -> Result<Self, Error> {
        let lines = headers.get_all(header::ACCEPT).iter().map(|line| line.to_str().unwrap_or("?"));
        let ranges: Vec<&str> =
            lines.flat_map(|line| line.split(',')).filter(|range| !range.trim().is_empty()).collect();
        let offer = |range: &&str| {
            let mut parts = range.split(';').map(str::trim);
            let format = match parts.next()?.to_ascii_lowercase().as_str() {
                "*/*" | "application/*" | "application/json" => Self::List,
                "application/newlines" => Self::Newlines,
                _ => return None,
            };
            let quality: f32 = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0);
            (quality > 0.0).then_some((quality, format))
        };
        let best =
            ranges.iter().filter_map(offer).reduce(|best, next| if next.0 > best.0 { next } else { best });
        let refusal = || {
            Error::new(StatusCode::NOT_ACCEPTABLE, "not-acceptable", "Accept admits no format of this route")
        };
        best.map(|(_, format)| format).or(ranges.is_empty().then_some(Self::List)).ok_or_else(refusal)
    }
}
