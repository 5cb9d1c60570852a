//! The listeners. Each turns its wire form into a `Request`, and a `Decision` back.

mod batching;
mod check;
#[cfg(test)]
mod check_tests;
pub mod forward_auth;
pub mod grpc;
mod listener;
pub mod operations;

pub use listener::{Listener, Protocol, Shutdown, cannot_listen};

/// A request's body, bounded in size and time. The error is the status to answer with.
pub async fn read_body<B>(body: B, limit: usize) -> Result<axum::body::Bytes, http::StatusCode>
where
    B: hyper::body::Body<Error: Into<tower::BoxError>>,
{
    read_body_within(body, limit, listener::READ_TIMEOUT).await
}

pub async fn read_body_within<B>(
    body: B,
    limit: usize,
    time: std::time::Duration,
) -> Result<axum::body::Bytes, http::StatusCode>
where
    B: hyper::body::Body<Error: Into<tower::BoxError>>,
{
    use http_body_util::{BodyExt, LengthLimitError, Limited};
    match tokio::time::timeout(time, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(http::StatusCode::PAYLOAD_TOO_LARGE),
        Ok(Err(_)) => Err(http::StatusCode::BAD_REQUEST),
        Err(_) => Err(http::StatusCode::REQUEST_TIMEOUT),
    }
}
