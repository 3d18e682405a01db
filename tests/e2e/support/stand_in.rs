use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use super::{Value, local, request};

/// An outside server, played by a closure. It records what it is sent.
pub struct StandIn {
    pub url: String,
    received: Arc<Mutex<Vec<Received>>>,
}

#[derive(Clone, Debug)]
pub struct Received {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub fn reply(code: u16, body: Value) -> Response {
    (StatusCode::from_u16(code).unwrap(), axum::Json(body)).into_response()
}

impl StandIn {
    pub async fn new(answer: impl Fn(&Received) -> Response + Send + Sync + 'static) -> Self {
        Self::waiting(move |received| std::future::ready(answer(&received))).await
    }

    pub async fn waiting<F: Future<Output = Response> + Send>(
        answer: impl Fn(Received) -> F + Send + Sync + 'static,
    ) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stand_in = Self { url: local(listener.local_addr().unwrap().port()), received: Arc::default() };
        let (log, answer) = (Arc::clone(&stand_in.received), Arc::new(answer));
        let handler = async move |method, uri, headers, body| {
            let received = Received { method, uri, headers, body };
            log.lock().unwrap().push(received.clone());
            answer(received).await
        };
        tokio::spawn(
            axum::serve(
                listener,
                axum::Router::new().fallback(handler).layer(axum::extract::DefaultBodyLimit::disable()),
            )
            .into_future(),
        );
        stand_in
    }

    /// The requests so far whose path ends with `path`.
    pub fn received(&self, path: &str) -> Vec<Received> {
        self.received
            .lock()
            .unwrap()
            .iter()
            .filter(|received| received.uri.path().ends_with(path))
            .cloned()
            .collect()
    }
}

impl Received {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// The fields of the query and of a form.
    pub fn fields(&self) -> HashMap<String, String> {
        let text = format!(
            "http://x/?{}&{}",
            self.uri.query().unwrap_or_default(),
            String::from_utf8_lossy(&self.body)
        );
        reqwest::Url::parse(&text).unwrap().query_pairs().into_owned().collect()
    }

    /// Passes the request on, as a reverse proxy does.
    pub async fn forward(&self, server: &str) -> Response {
        let outgoing =
            request(self.method.as_str(), &format!("{server}{}", self.uri)).headers(self.headers.clone());
        let Ok(response) = outgoing.body(self.body.clone()).send().await else {
            return StatusCode::BAD_GATEWAY.into_response();
        };
        let (status, mut headers) = (response.status(), response.headers().clone());
        headers.remove("transfer-encoding");
        response.bytes().await.map_or_else(
            |_| StatusCode::BAD_GATEWAY.into_response(),
            |body| (status, headers, body).into_response(),
        )
    }
}
