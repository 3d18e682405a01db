use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::time::Instant;

use super::{ApiError, Limits};

/// A body may take a second longer for each this many bytes that have arrived.
const SLOWEST_RATE: usize = 4096;

/// Reads a whole body of at most `limit` bytes. It gives up after a silence of `patience`, or on a trickle.
pub async fn read_body(body: Body, limit: usize, patience: Duration) -> Result<Bytes, ApiError> {
    let too_large = || {
        let description = format!("the body is larger than {limit} bytes");
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "body-too-large", description)
    };
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let (started, mut body, mut bytes) = (Instant::now(), body, Vec::new());
    bytes.reserve_exact(body.size_hint().lower() as usize);
    loop {
        let allowed = patience + Duration::from_secs((bytes.len() / SLOWEST_RATE) as u64);
        let frame =
            tokio::time::timeout_at((started + allowed).min(Instant::now() + patience), body.frame()).await;
        let frame = frame.map_err(|_| {
            ApiError::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body arrived too slowly")
        })?;
        let frame = frame
            .transpose()
            .map_err(|_| ApiError::bad_request("the body was cut short, or its chunks are malformed"))?;
        let Some(frame) = frame else { return Ok(bytes.into()) };
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > limit {
            return Err(too_large());
        }
        bytes.extend_from_slice(&data);
    }
}

/// Reads a body that must be a JSON object.
pub fn parse_json<'a, T: Deserialize<'a>>(body: &'a [u8], limits: &Limits) -> Result<T, ApiError> {
    serde_json::from_str(check_json(body, limits)?)
        .map_err(|error| ApiError::bad_request(format!("the body does not fit this request: {error}")))
}

/// The text of a body that is a JSON object within the limits, without any byte-order mark.
pub fn check_json<'a>(body: &'a [u8], limits: &Limits) -> Result<&'a str, ApiError> {
    let invalid = |description: String| ApiError::new(StatusCode::BAD_REQUEST, "invalid-json", description);
    let text = std::str::from_utf8(body).map_err(|_| invalid("the body is not UTF-8".into()))?;
    let text = text.trim_start_matches('\u{feff}');
    if depth(text) > limits.json_depth {
        return Err(invalid(format!("the JSON is nested deeper than {} levels", limits.json_depth)));
    }
    serde_json::from_str::<IgnoredAny>(text)
        .map_err(|error| invalid(format!("the body is not JSON: {error}")))?;
    let text = text.trim_ascii();
    if !text.starts_with('{') {
        return Err(invalid("the body must be a JSON object".into()));
    }
    Ok(text)
}

fn depth(json: &str) -> usize {
    let (mut level, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'{' | b'[', false) => level += 1,
            (b'}' | b']', false) => level = level.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(level);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_steady_upload_may_take_long_and_a_silent_or_trickling_one_may_not() {
        let read = async |chunks: usize, size: usize, pause: u64| {
            let chunk = move |left: usize| async move {
                tokio::time::sleep(Duration::from_secs(pause)).await;
                (left > 0).then(|| (Ok::<_, std::io::Error>(vec![0; size]), left - 1))
            };
            let body = Body::from_stream(futures_util::stream::unfold(chunks, chunk));
            read_body(body, 3 << 20, Duration::from_secs(30))
                .await
                .map(|bytes| bytes.len())
                .map_err(|error| error.http_status().as_u16())
        };
        assert_eq!(read(200, 10_000, 1).await, Ok(2_000_000));
        assert_eq!(read(200, 10, 1).await, Err(408));
        assert_eq!(read(2, 1_000_000, 31).await, Err(408));
        assert_eq!(read(4, 1_000_000, 1).await, Err(413));
    }

    #[test]
    fn brackets_in_strings_are_no_nesting() {
        assert_eq!(depth(r#"{"a":[{"b":"\"[[[\\"}],"c":[]}"#), 3);
    }
}
