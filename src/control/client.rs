//! Calls to the admin API, for followers and for `portcullis admin`.

use std::time::Duration;

use anyhow::{Error, Result, bail};
use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;
use url::Url;

use crate::outbound::{self, HttpClient, Roots};

const MAX_ANSWER: u64 = 512 << 20;

pub struct ApiClient {
    url: Url,
    http: HttpClient,
}

impl ApiClient {
    pub fn new(url: Url, roots: Option<Roots>) -> Self {
        Self { url, http: HttpClient::trusting(roots) }
    }

    pub fn request(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
        token: &str,
    ) -> Result<RequestBuilder> {
        let mut url = outbound::below(&self.url, &format!("api/v1{path}"));
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        Ok(self
            .http
            .client(&url)
            .map_err(Error::msg)?
            .request(method, url)
            .bearer_auth(token)
            .timeout(Duration::from_secs(45)))
    }

    /// Any answer but 2xx is an error.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let unreachable =
            |error| Error::msg(format!("cannot reach {}: {}", self.url, outbound::describe(error)));
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = serde_json::from_slice(&body(response).await?).unwrap_or_default();
        bail!(
            "{status}: {}",
            problem.get("detail").and_then(Value::as_str).unwrap_or("this is not the admin API's answer")
        )
    }
}

pub async fn body(response: Response) -> Result<Vec<u8>> {
    outbound::read_body(response, MAX_ANSWER).await.map_err(Error::msg)
}
