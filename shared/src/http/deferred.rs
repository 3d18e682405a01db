//! Replies that come much later than their requests.
//!
//! An open request costs about 30 KiB, in hyper's buffers and in the futures of each layer. So a handler
//! that has to wait returns a placeholder. The server then *parks* the connection: it keeps only the socket
//! and the handler's own future. When that is ready, a new hyper connection is given a made-up request,
//! and answers it with the real reply.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use axum::body::HttpBody;
use axum::http::{HeaderValue, Method, Request, Version, header};
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::lock;

/// The made-up requests, after whose reply the connection stays open, and is closed.
const KEEP_ALIVE_REQUEST: &[u8] = b"GET / HTTP/1.1\r\n\r\n";
const CLOSING_REQUEST: &[u8] = b"GET / HTTP/1.0\r\n\r\n";

/// In a placeholder's extensions: the future of the real reply.
#[derive(Clone)]
pub struct Deferred(Arc<Mutex<Option<BoxFuture<'static, Response>>>>);

/// In a request's extensions: the server can park its connection. Without it, await a [`Deferred`] yourself.
#[derive(Clone, Copy)]
pub struct Parkable {
    /// Whether the connection stays open after the reply.
    keeps_alive: bool,
}

impl Deferred {
    pub fn placeholder(reply: impl Future<Output = Response> + Send + 'static) -> Response {
        let mut placeholder = Response::default();
        placeholder.extensions_mut().insert(Self(Arc::new(Mutex::new(Some(reply.boxed())))));
        placeholder
    }

    /// The future of the real reply, if `response` is a placeholder. That reply also gets the headers
    /// that were added to the placeholder.
    pub fn take(response: &mut Response) -> Option<BoxFuture<'static, Response>> {
        let reply = lock(&response.extensions_mut().remove::<Self>()?.0).take()?;
        // Copies, since a value that came from the request would keep all of hyper's buffer alive.
        let copy = |(name, value): (&header::HeaderName, &HeaderValue)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        };
        let added: Vec<_> = response
            .headers()
            .iter()
            .filter(|(name, _)| *name != header::CONTENT_LENGTH)
            .filter_map(copy)
            .collect();
        let add = |mut reply: Response| {
            let missing: Vec<_> =
                added.into_iter().filter(|(name, _)| !reply.headers().contains_key(name)).collect();
            reply.headers_mut().extend(missing);
            reply
        };
        Some(reply.map(add).boxed())
    }
}

impl Parkable {
    pub(super) fn of(request: &Request<impl HttpBody>) -> Option<Self> {
        let is_plain = request
            .headers()
            .get_all(header::CONNECTION)
            .iter()
            .all(|value| value.as_bytes().eq_ignore_ascii_case(b"keep-alive"));
        let keeps_alive = request.version() == Version::HTTP_11 && is_plain;
        (request.method() == Method::GET && request.body().is_end_stream()).then_some(Self { keeps_alive })
    }
}

/// A socket that hyper can be taken off, and be given again.
pub(super) struct Socket<'a, Stream> {
    pub stream: Stream,
    /// What is read before anything more from the stream.
    unread: Vec<u8>,
    /// Set while hyper may hold a part of an earlier reply.
    is_writing: &'a AtomicBool,
}

impl<'a, Stream: AsyncRead + Unpin> Socket<'a, Stream> {
    pub fn new(stream: Stream, is_writing: &'a AtomicBool) -> Self {
        Self { stream, unread: Vec::new(), is_writing }
    }

    /// Takes back what hyper had read beyond the request that is parked, and puts the made-up request before it.
    pub fn park(&mut self, parkable: Parkable, read_ahead: &[u8]) {
        let request = if parkable.keeps_alive { KEEP_ALIVE_REQUEST } else { CLOSING_REQUEST };
        self.unread = [request, read_ahead, &self.unread].concat();
    }

    /// Resolves if the client goes away. One that has sent its next request is taken to stay.
    pub async fn closed(&mut self) {
        if ![KEEP_ALIVE_REQUEST, CLOSING_REQUEST].contains(&&self.unread[..]) {
            std::future::pending::<()>().await;
        }
        if let Ok(byte) = self.stream.read_u8().await {
            self.unread.push(byte);
            std::future::pending().await
        }
    }
}

impl<Stream: AsyncRead + Unpin> AsyncRead for Socket<'_, Stream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(self.unread.drain(..length).as_slice());
        Poll::Ready(Ok(()))
    }
}

impl<Stream: AsyncWrite + Unpin> AsyncWrite for Socket<'_, Stream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_writing.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_writing.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes only once it has handed over all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.is_writing.store(false, Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
