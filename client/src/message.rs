//! A request before it is signed, and its reply.

use std::time::Duration;

use bytes::Bytes;
use eyrie_shared::outbound;
use eyrie_shared::wire::ErrorBody;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Refusal};

/// A request to the user's node, for [`Client::send`](crate::Client::send).
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Bytes,
}

/// A server's reply.
#[derive(Clone, Debug)]
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
}

impl Request {
    /// `path` starts at the user's `api_endpoint`, and may have a query: `/game`.
    pub fn new(method: &str, path: &str) -> Self {
        let path = match path {
            "" | "/" => String::new(),
            _ if path.starts_with(['/', '?']) => path.to_owned(),
            _ => format!("/{path}"),
        };
        Self { method: method.to_ascii_uppercase(), path, headers: Vec::new(), body: Bytes::new() }
    }

    /// Sets a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Sets the body and its content type.
    pub fn body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into().into(), ..self.header("content-type", content_type) }
    }

    /// Sets the body to `value` as JSON.
    pub fn json(self, value: &(impl Serialize + ?Sized)) -> Result<Self, Error> {
        Ok(self.body("application/json", serde_json::to_vec(value).map_err(Error::invalid)?))
    }

    pub(crate) fn header_value(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(other, _)| other.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }
}

impl Reply {
    /// The HTTP status code.
    pub fn code(&self) -> u16 {
        self.status.as_u16()
    }

    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body, read as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_slice(&self.body).map_err(|error| Error::UnexpectedReply(error.to_string()))
    }

    /// This reply, unless it is a 4xx or a 5xx.
    pub fn accepted(self) -> Result<Self, Error> {
        if self.code() < 400 { Ok(self) } else { Err(Error::Refused(self.refusal())) }
    }

    pub(crate) fn refusal(&self) -> Refusal {
        let (status, description, lost_after) = match self.json::<ErrorBody>() {
            Ok(body) => (body.status.clone(), body.description(), body.lost_after),
            Err(_) => (String::new(), self.status.canonical_reason().unwrap_or_default().to_owned(), None),
        };
        let retry_after = self.header("retry-after").and_then(|seconds| seconds.parse::<u32>().ok());
        Refusal {
            code: self.code(),
            status,
            description,
            lost_after,
            retry_after: retry_after.map(|seconds| Duration::from_secs(seconds.into())),
        }
    }

    /// Sends `request`, and reads the whole reply.
    pub(crate) async fn to(request: reqwest::RequestBuilder, timeout: Duration) -> Result<Self, Error> {
        let (http, request) = request.timeout(timeout).build_split();
        let request = request.map_err(|error| Error::invalid(outbound::describe(&error)))?;
        let server = request.url().origin();
        let unreachable = |error| Error::Unreachable {
            server: server.ascii_serialization(),
            cause: outbound::describe(&error),
        };
        let mut response = http.execute(request).await.map_err(unreachable)?;
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        Ok(Self { status, headers, body: response.bytes().await.map_err(unreachable)? })
    }
}
