//! The client, and what it does about each kind of refusal.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use eyrie_shared::{Clock, hawk, outbound, random_hex};

use crate::session::Session;
use crate::{Error, Identity, Reply, Request, Token, signing};

/// New tokens for one request. A user may be moved again while we follow the first move.
const MAX_RENEWALS: u32 = 4;

/// One user's connection to Eyrie. Clones share its token.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    session: Session,
    patience: Duration,
    clock: Clock,
    /// The node's time less ours.
    offset_ms: AtomicI64,
}

/// The options of a [`Client`].
#[derive(Clone, Debug)]
pub struct ClientBuilder {
    server: String,
    identity: Identity,
    provider: Option<String>,
    device: Option<String>,
    duration: Option<Duration>,
    patience: Duration,
    timeout: Duration,
    clock: Clock,
    token: Option<Token>,
    http: Option<reqwest::Client>,
}

impl Client {
    /// A client for the token server at `server`. It sends nothing yet.
    pub fn new(server: &str, identity: Identity) -> Result<Self, Error> {
        Self::builder(server, identity).build()
    }

    /// Like [`Client::new`], with options.
    pub fn builder(server: &str, identity: Identity) -> ClientBuilder {
        ClientBuilder {
            server: server.to_owned(),
            identity,
            provider: None,
            device: None,
            duration: None,
            patience: Duration::from_secs(30),
            timeout: Duration::from_secs(15),
            clock: Clock::system(),
            token: None,
            http: None,
        }
    }

    /// The token in use. The first call fetches it.
    pub async fn token(&self) -> Result<Token, Error> {
        self.0.session.token().await.map(Arc::unwrap_or_clone)
    }

    /// Fetches a new token now. After [`Error::SignedInElsewhere`], this takes the sign-in back.
    pub async fn sign_in(&self) -> Result<Token, Error> {
        self.0.session.replace(None).await.map(Arc::unwrap_or_clone)
    }

    /// Sends one request to the user's node, and again if that may help. A `POST` is given an
    /// `Idempotency-Key`, so that it counts once. If the first reply is lost, a deletion may
    /// give 404 and a conditional write 412, although they were carried out.
    ///
    /// A reply that the node signed is `Ok`, whatever its code: see [`Reply::accepted`].
    pub async fn send(&self, mut request: Request) -> Result<Reply, Error> {
        if request.method == "POST" && request.header_value("idempotency-key").is_none() {
            request = request.header("idempotency-key", &random_hex::<16>());
        }
        let mut tries =
            Tries { started: Instant::now(), renewals: 0, corrections: 0, pauses: 0, had_token: false };
        loop {
            let error = match self.attempt(&request, &mut tries).await {
                Ok(Some(reply)) => return Ok(reply),
                Ok(None) => continue,
                Err(error) => error,
            };
            // With no token yet, a server that cannot be reached is most likely a wrong address.
            let hopeless = !tries.had_token && matches!(error, Error::Unreachable { .. });
            let pause =
                error.refusal().and_then(|refusal| refusal.retry_after).unwrap_or_else(|| tries.backoff());
            if hopeless || !error.is_passing() || tries.started.elapsed() + pause > self.0.patience {
                return Err(error);
            }
            tries.pauses += 1;
            tokio::time::sleep(pause).await;
        }
    }

    /// `None` means that something was put right, and the request should go again at once.
    async fn attempt(&self, request: &Request, tries: &mut Tries) -> Result<Option<Reply>, Error> {
        let Inner { session, clock, offset_ms, .. } = &*self.0;
        let token = session.token().await?;
        tries.had_token = true;
        let seconds = clock.millis().saturating_add(offset_ms.load(Relaxed)) / 1000;
        let exchange = signing::exchange(&session.http, &token, request, seconds, session.timeout).await;
        let (reply, signed) = match exchange {
            Ok((reply, _)) if matches!(reply.code(), 502 | 504) => {
                return self.node_lost(&token, Error::Refused(reply.refusal())).await;
            }
            Err(error @ Error::Unreachable { .. }) => return self.node_lost(&token, error).await,
            exchange => exchange?,
        };
        match reply.code() {
            401 => self.recover(&token, &reply, tries).await.map(|()| None),
            429 | 503 => Err(Error::Refused(reply.refusal())),
            _ if signed => Ok(Some(reply)),
            // Refused before the signature was checked, or by a proxy.
            400.. => Err(Error::Refused(reply.refusal())),
            _ => Err(Error::UnsignedReply),
        }
    }

    async fn recover(&self, token: &Arc<Token>, reply: &Reply, tries: &mut Tries) -> Result<(), Error> {
        let refusal = reply.refusal();
        match refusal.status.as_str() {
            "signed-in-elsewhere" => Err(Error::SignedInElsewhere),
            // Once, and again after each wait, in which the node may have restarted.
            "stale-timestamp" | "replayed-nonce" if tries.corrections <= tries.pauses => {
                tries.corrections += 1;
                let challenge = reply.header("www-authenticate").unwrap_or_default();
                if let Some(seconds) = hawk::challenge_time(&token.key, challenge) {
                    self.0.offset_ms.store(seconds.saturating_mul(1000) - self.0.clock.millis(), Relaxed);
                }
                Ok(())
            }
            "expired-token" | "revoked-token" | "wrong-node" | "invalid-credentials"
                if tries.renewals < MAX_RENEWALS =>
            {
                // Wait longer before each further renewal. A second refusal in a row means that the node
                // has not yet heard of a move, or that it has the wrong secret.
                tokio::time::sleep(Duration::from_millis(150) * tries.renewals).await;
                self.0.session.replace(Some(token)).await?;
                tries.renewals += 1;
                Ok(())
            }
            _ => Err(Error::Refused(refusal)),
        }
    }

    /// The operator may have given the user another node, which only the token server knows.
    async fn node_lost(&self, token: &Arc<Token>, error: Error) -> Result<Option<Reply>, Error> {
        match self.0.session.replace(Some(token)).await {
            Ok(new) if new.api_endpoint() != token.api_endpoint() => Ok(None),
            Err(Error::SignedInElsewhere) => Err(Error::SignedInElsewhere),
            _ => Err(error),
        }
    }
}

struct Tries {
    started: Instant,
    renewals: u32,
    corrections: u32,
    pauses: u32,
    had_token: bool,
}

impl Tries {
    fn backoff(&self) -> Duration {
        Duration::from_millis(100 << self.pauses.min(4))
    }
}

impl ClientBuilder {
    /// Names this device. Keep the name between runs; the default is a random one for this client.
    pub fn device(mut self, id: &str) -> Self {
        self.device = Some(id.to_owned());
        self
    }

    /// Names the provider, which an assertion that is no JWT needs.
    pub fn provider(mut self, name: &str) -> Self {
        self.provider = Some(name.to_owned());
        self
    }

    /// Asks for tokens with a shorter life than the server's default.
    pub fn token_duration(mut self, duration: Duration) -> Self {
        self.duration = Some(duration);
        self
    }

    /// How long a request keeps waiting out 503s and lost connections. The default is 30 s.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// How long one exchange may take, beyond any `wait` that it asks for. The default is 15 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Replaces the machine's clock.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock::from_fn(now);
        self
    }

    /// Starts with a token from earlier, instead of fetching one. Name the same [`device`](Self::device).
    pub fn token(mut self, token: Token) -> Self {
        self.token = Some(token);
        self
    }

    /// Shares connections among many clients. It is no part of the API, as it names `reqwest`'s type.
    #[doc(hidden)]
    pub fn http_client(mut self, http: reqwest::Client) -> Self {
        self.http = Some(http);
        self
    }

    /// Makes the client.
    pub fn build(self) -> Result<Client, Error> {
        let Self { server, identity, provider, device, duration, patience, timeout, clock, token, http } =
            self;
        let session = Session {
            server: server.parse().map_err(Error::invalid)?,
            identity,
            provider,
            device: device.unwrap_or_else(random_hex::<16>),
            duration,
            http: http.map_or_else(outbound::client, Ok).map_err(Error::invalid)?,
            timeout,
            current: token.map(Arc::new).into(),
        };
        Ok(Client(Arc::new(Inner { session, patience, clock, offset_ms: AtomicI64::new(0) })))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("server", &self.0.session.server.as_str()).finish_non_exhaustive()
    }
}
