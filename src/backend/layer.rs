//! The verifier as tower middleware.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Request, Response, StatusCode};
use tower::{Layer, Service};

use super::{Needs, Verifier};
use crate::authorization::bearer_token;

/// Made by [`Verifier::layer`].
#[derive(Clone)]
pub struct VerifyLayer(pub(super) Arc<(Verifier, Needs)>);

impl<S> Layer<S> for VerifyLayer {
    type Service = Verified<S>;

    fn layer(&self, inner: S) -> Verified<S> {
        Verified { inner, rules: self.0.clone() }
    }
}

/// A service that only verified requests reach. Refusals have a status and an empty body.
#[derive(Clone)]
pub struct Verified<S> {
    inner: S,
    rules: Arc<(Verifier, Needs)>,
}

impl<S, In, Out> Service<Request<In>> for Verified<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send> + Clone + Send + 'static,
    In: Send + 'static,
    Out: Default,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Out>, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // The service that was polled is the one that is ready.
        let fresh = self.inner.clone();
        let (mut inner, rules) = (std::mem::replace(&mut self.inner, fresh), self.rules.clone());
        Box::pin(async move {
            let (mut head, body) = request.into_parts();
            let Some(token) = bearer_token(&head.headers) else {
                return Ok(refusal(StatusCode::UNAUTHORIZED));
            };
            match rules.0.verify(token, &rules.1).await {
                Ok(caller) => head.extensions.insert(caller),
                Err(error) => return Ok(refusal(error.status())),
            };
            inner.call(Request::from_parts(head, body)).await
        })
    }
}

fn refusal<Out: Default>(status: StatusCode) -> Response<Out> {
    let mut response = Response::default();
    *response.status_mut() = status;
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
