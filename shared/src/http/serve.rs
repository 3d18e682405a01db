use std::convert::Infallible;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tower::ServiceExt;

use super::connections::OpenConnections;
use super::deferred::{Deferred, Parkable, Socket};
use super::rate::ClientAddress;
use super::{ApiError, Limits, Location, PortMetrics, RateLimit, Transport, requester};
use crate::{Outage, Tasks, lock};

/// An open port that serves nothing yet.
pub struct Listener(TcpListener);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; {}", self.cure())]
pub struct ListenError {
    address: String,
    cause: std::io::Error,
}

impl ListenError {
    fn cure(&self) -> &'static str {
        match self.cause.kind() {
            std::io::ErrorKind::AddrInUse => "stop what uses that port, or choose another",
            std::io::ErrorKind::PermissionDenied => {
                "a port below 1024 needs privileges, so choose a higher one"
            }
            std::io::ErrorKind::AddrNotAvailable => {
                "name an address of this machine, or 0.0.0.0 for all of them"
            }
            _ => "write it as HOST:PORT, such as 127.0.0.1:8000",
        }
    }
}

impl Listener {
    pub async fn bind(address: &str) -> Result<Self, ListenError> {
        let bind = async {
            let address = tokio::net::lookup_host(address.trim())
                .await?
                .next()
                .ok_or(std::io::ErrorKind::AddrNotAvailable)?;
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            // The default queue is so short that a burst of connections waits for retransmissions.
            socket.listen(4096)
        };
        let bound = bind.await;
        bound.map(Self).map_err(|cause| ListenError { address: address.to_owned(), cause })
    }

    /// Serves `router` until `tasks` stop. Requests in flight are then finished.
    pub fn serve(
        self,
        router: Router,
        limits: Limits,
        transport: Transport,
        metrics: Option<PortMetrics>,
        tasks: &Tasks,
    ) {
        // `with_state` builds each route's service once, instead of once for each request.
        let server = Arc::new(Server {
            router: router.with_state(()),
            rate: RateLimit::new(limits.address_rate),
            limits,
            transport,
            metrics,
            tasks: tasks.clone(),
        });
        tasks.background(server.accept(self.0));
    }
}

struct Server {
    router: Router,
    limits: Limits,
    transport: Transport,
    rate: RateLimit<ClientAddress>,
    metrics: Option<PortMetrics>,
    tasks: Tasks,
}

impl Server {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let connections = Arc::new(Semaphore::new(self.limits.connections.get().min(Semaphore::MAX_PERMITS)));
        let (by_address, mut outage) = (OpenConnections::default(), Outage::of("accepting connections"));
        let crowding_warnings = RateLimit::new(NonZeroU32::MIN);
        while let Ok(slot) = Arc::clone(&connections).acquire_owned().await {
            let accepted = listener.accept().await;
            outage.observe(&accepted);
            let Ok((stream, peer)) = accepted else {
                // Most likely out of file descriptors.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let address = peer.ip().to_canonical();
            let is_proxy = self.transport.trusted_proxies.iter().any(|proxies| proxies.contains(&address));
            let limit = if is_proxy { NonZeroUsize::MAX } else { self.limits.address_connections };
            let Some(counted) = by_address.admit(address.into(), limit) else {
                if crowding_warnings.check(&()).is_ok() {
                    let cure = "if it is a proxy, list it in `http.trusted_proxies`";
                    tracing::warn!(%address, "closing connections beyond `limits.address_connections`; {cure}");
                }
                continue;
            };
            let _ = stream.set_nodelay(true);
            // A client that reads no reply would otherwise keep its place for ever.
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(self.limits.client_timeout()));
            let server = Arc::clone(&self);
            self.tasks.spawn(async move {
                server.metrics.as_ref().map(|metrics| metrics.connections.inc());
                server.serve_connection(stream, peer).await;
                server.metrics.as_ref().map(|metrics| metrics.connections.dec());
                drop((slot, counted));
            });
        }
    }

    async fn serve_connection(&self, stream: TcpStream, peer: SocketAddr) {
        let Some(tls) = &self.transport.tls else { return self.serve_http(stream, peer).await };
        // Boxed, so that a connection without TLS does not carry the room for it.
        let secure = async {
            let handshake = tokio::time::timeout(self.limits.client_timeout(), tls.accept(stream));
            tokio::select! {
                outcome = handshake => outcome.ok()?.ok().map(Box::new),
                () = self.tasks.stopping() => None,
            }
        };
        if let Some(stream) = Box::pin(secure).await {
            self.serve_http(stream, peer).await;
        }
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin, peer: SocketAddr) {
        let is_writing = AtomicBool::new(false);
        let (mut socket, mut late_reply) = (Socket::new(stream, &is_writing), None);
        // Boxed, so that its memory is free while the connection is parked.
        while let Some(reply) =
            Box::pin(self.serve_until_parked(&mut socket, &is_writing, peer, late_reply.take())).await
        {
            tokio::select! {
                reply = reply => late_reply = Some(Box::new(reply)),
                () = socket.closed() => return,
            }
        }
        // Closing with unread input resets the connection, which would hide an early 401 or 413
        // from a client that is still sending.
        let linger = async {
            socket.stream.shutdown().await?;
            tokio::io::copy(&mut socket.stream, &mut tokio::io::sink()).await
        };
        tokio::select! {
            _ = Box::pin(tokio::time::timeout(Duration::from_secs(2), linger)) => {}
            () = self.tasks.stopping() => {}
        }
    }

    /// Serves requests until the connection ends, or until a reply is deferred, which it then gives.
    /// `late_reply` answers the first request.
    async fn serve_until_parked(
        &self,
        socket: &mut Socket<'_, impl AsyncRead + AsyncWrite + Unpin>,
        is_writing: &AtomicBool,
        peer: SocketAddr,
        late_reply: Option<Box<Response>>,
    ) -> Option<BoxFuture<'static, Response>> {
        let (late_reply, deferred) = (&Mutex::new(late_reply), &Mutex::new(None));
        let service = hyper::service::service_fn(|mut request: Request<Incoming>| async move {
            if let Some(mut reply) = lock(late_reply).take() {
                if self.tasks.stopping().now_or_never().is_some() {
                    reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                return Ok::<_, Infallible>(*reply);
            }
            let (timed, parkable) =
                (self.metrics.as_ref().map(|metrics| (metrics, Instant::now())), Parkable::of(&request));
            if let Some(parkable) = parkable {
                request.extensions_mut().insert(parkable);
            }
            let mut response = self.answer(request, peer).await;
            // A deferred reply counts by its placeholder, so that waiting does not look like being slow.
            if let Some((metrics, started)) = timed {
                metrics.observe(&response, started.elapsed());
            }
            let Some(waiting) = parkable.zip(Deferred::take(&mut response)) else {
                return Ok(response);
            };
            *lock(deferred) = Some(waiting);
            std::future::pending().await
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.limits.client_timeout())
            // The buffer is larger than the header limit, so that our own check sees oversized
            // headers and can answer with an error that names the limit.
            .max_buf_size(self.limits.header_bytes.saturating_mul(4).max(128 << 10))
            .serve_connection(TokioIo::new(&mut *socket), service);
        let (mut stopping, mut is_stopping) = (pin!(self.tasks.stopping()), false);
        let serving = poll_fn(|context| {
            loop {
                if Pin::new(&mut connection).poll(context).is_ready() {
                    return Poll::Ready(None);
                }
                if !is_writing.load(Relaxed)
                    && let Some(waiting) = lock(deferred).take()
                {
                    return Poll::Ready(Some(waiting));
                }
                if is_stopping || stopping.as_mut().poll(context).is_pending() {
                    return Poll::Pending;
                }
                is_stopping = true;
                Pin::new(&mut connection).graceful_shutdown();
            }
        });
        let (parkable, reply) = serving.await?;
        let read_ahead = connection.into_parts().read_buf;
        socket.park(parkable, &read_ahead);
        Some(reply)
    }

    async fn answer(&self, request: Request<Incoming>, peer: SocketAddr) -> Response {
        let client = ClientAddress::of(peer.ip(), request.headers(), &self.transport.trusted_proxies);
        requester::serving(client, self.answer_client(request, client)).await
    }

    async fn answer_client(&self, mut request: Request<Incoming>, client: ClientAddress) -> Response {
        let limit = self.limits.header_bytes;
        if head_bytes(&request) > limit {
            let description = format!("the URL and the headers are larger than {limit} bytes");
            return ApiError::new(
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "headers-too-large",
                description,
            )
            .at(Location::Header, "")
            .into_response();
        }
        if let Err(refusal) = self.rate.check(&client) {
            return refusal.into_response();
        }
        request.extensions_mut().insert(client);
        let Ok(mut response) = self.router.clone().oneshot(request).await;
        let headers = response.headers_mut();
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }
}

fn head_bytes(request: &Request<Incoming>) -> usize {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let line = |(name, value): (&header::HeaderName, &HeaderValue)| name.as_str().len() + value.len() + 4;
    target + request.headers().iter().map(line).sum::<usize>()
}
