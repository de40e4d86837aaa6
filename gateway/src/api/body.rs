//! Reads a request's body within limits of size and time.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use http_body_util::BodyExt;
use rekey_admin::MAX_SMALL_BYTES;
use rekey_serve::http::IDLE;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use super::error::ApiError;

/// The time for a whole body, however steadily it trickles.
const WHOLE: Duration = Duration::from_secs(600);

/// The most bytes that the body can turn out to have. One that declares too many is refused unread.
pub fn bound(body: &Body, limit: usize) -> Result<usize, ApiError> {
    match body.size_hint().exact() {
        Some(declared) if declared > limit as u64 => Err(too_large(limit)),
        Some(declared) => Ok(declared as usize),
        None => Ok(limit),
    }
}

pub async fn read(mut body: Body, limit: usize) -> Result<Vec<u8>, ApiError> {
    bound(&body, limit)?;
    let mut bytes = Vec::with_capacity(body.size_hint().lower() as usize);
    let end = Instant::now() + WHOLE;
    let too_slow = |_| {
        ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            "too_slow",
            "the body came too slowly",
        )
    };
    while let Some(frame) = timeout_at(end.min(Instant::now() + IDLE), body.frame())
        .await
        .map_err(too_slow)?
    {
        let frame =
            frame.map_err(|cause| ApiError::bad_request(format!("the body broke off: {cause}")))?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > limit {
            return Err(too_large(limit));
        }
        bytes.extend_from_slice(&data);
    }
    Ok(bytes)
}

/// Reads past a body, for as long as an idle connection is kept at most.
pub async fn discard(mut body: Body) {
    let reading = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(IDLE, reading).await;
}

pub async fn small<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    parse(&read(body, MAX_SMALL_BYTES).await?)
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    // serde would take an array for the fields in order, and so a list to add for one to evict.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(ApiError::bad_request(
            "the body must be a JSON object in UTF-8",
        ));
    }
    serde_json::from_slice(json).map_err(ApiError::bad_request)
}

fn too_large(limit: usize) -> ApiError {
    let message = format!("the body of this call may have at most {limit} bytes");
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
}
