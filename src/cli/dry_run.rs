//! A request that `explain` or `test` makes up.

use anyhow::Context;

use crate::clock;
use crate::gate::{Assumed, Decision, Input, Mode, decide};
use crate::jwt::Claims;
use crate::request::{Peers, Request, split_url};
use crate::snapshot::Snapshot;

pub struct DryRun<'a> {
    pub url: &'a str,
    pub method: &'a str,
    pub headers: Vec<(&'a str, &'a str)>,
    pub claims: Option<&'a Claims>,
    pub api_key: Option<&'a str>,
    /// The proxy's peer. If that is a load balancer, X-Forwarded-For counts as it does in a real request.
    pub address: Option<&'a str>,
    pub source: Option<&'a str>,
    pub destination: Option<&'a str>,
}

impl DryRun<'_> {
    pub async fn decide<T>(
        self,
        snapshot: &Snapshot,
        read: impl FnOnce(&Decision<'_>) -> T,
    ) -> anyhow::Result<T> {
        let (authority, target) =
            split_url(self.url).context("the URL must look like https://app.example.com/path")?;
        let host = self.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("host"));
        let request = Request {
            method: &self.method.to_ascii_uppercase(),
            authority: host.map_or(authority, |(_, host)| host),
            target: &target,
            headers: self.headers.into_iter().collect(),
            peers: Peers {
                address: self.address.unwrap_or_default(),
                source: self.source,
                destination: self.destination,
                ..Peers::default()
            },
            ..Request::default()
        };
        let mode = Mode::DryRun(self.claims.map(Assumed::Claims).or(self.api_key.map(Assumed::ApiKey)));
        Ok(read(&decide(Input { snapshot, request: &request, now: clock::now(), mode }).await))
    }
}

pub fn check_address(text: &str) -> Result<String, &'static str> {
    crate::request::parse_address(text).map(|_| text.into()).ok_or("expected an IP address such as 192.0.2.7")
}
