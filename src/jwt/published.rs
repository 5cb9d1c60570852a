//! A key set at a URL, by itself: what a backend needs to check the tokens that we mint.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::Claims;
use super::key_source::{KeySource, Location, ProviderClient};
use super::key_store::KeyStore;
use super::token::Decoded;
use crate::outbound::HttpClient;
use crate::reply::{Denial, Reason};

pub struct PublishedKeys(KeyStore);

impl PublishedKeys {
    pub fn at(url: Url) -> Self {
        let remote =
            Arc::new(ProviderClient::new(HttpClient::default().following_redirects(), Vec::new(), None));
        let source = KeySource { location: Location::Url(url), remote };
        let timing = (Duration::from_mins(5), Duration::from_hours(24));
        Self(KeyStore::fetching("gateway".into(), source, timing, std::iter::empty()))
    }

    /// The `typ` header and the claims of a token that one of the keys signed.
    pub async fn open(&self, token: &str) -> Result<(Option<String>, Claims), Denial> {
        let decoded = Decoded::new(token)?;
        let token = decoded.parse()?;
        if token.header("kid").is_none() {
            return Err(Reason::InvalidToken.because("the token has no `kid`"));
        }
        self.0.check_signature(&token).await?;
        Ok((token.header("typ").map(String::from), token.payload.to_claims()))
    }
}
