//! Envoy's request, as its ABI shows it.

use serde::Deserialize;

use crate::request::{Certificate, HeaderLine, Headers, Peers, ProxyLimits, Request};

/// It borrows from Envoy. Empty text stands for what is absent.
#[derive(Clone, Copy, Default)]
pub struct Question<'a> {
    /// With the pseudo-headers, and with the names in lower case.
    pub headers: &'a [HeaderLine<'a>],
    /// The socket's peer, with its port.
    pub address: &'a str,
    pub server_name: &'a str,
    /// The name in the client's certificate.
    pub source: &'a str,
    /// The name in Envoy's own certificate.
    pub destination: &'a str,
    /// The SHA-256 of the client's certificate, in hex.
    pub certificate_digest: &'a str,
    pub route: Option<&'a RouteSettings>,
    pub body: &'a [u8],
    /// The client is sending more than `body` holds.
    pub has_cut_body: bool,
}

/// What a route of Envoy's says of itself. These are the `context_extensions` of the gRPC server.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteSettings {
    binding: Option<String>,
    #[serde(default)]
    match_host: serde_json::Value,
    audience: Option<String>,
    /// The client's address is the one that the PROXY protocol gave. It needs `use_remote_address`.
    #[serde(default)]
    pub proxy_protocol: bool,
}

impl RouteSettings {
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(json).map_err(|error| {
            format!("a route's `filter_config` must be a Struct such as {{binding: app, audience: orders}}: {error}")
        })
    }
}

impl<'a> Question<'a> {
    /// A tunnel has no end to wait for, so Envoy's `ext_authz` buffers none of it either.
    pub fn is_upgrade(&self) -> bool {
        let headers = Headers::lent(self.headers);
        headers.first("upgrade").is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket"))
            && headers.first(":method") == Some("GET")
            && headers.first("content-length").is_none_or(|length| length == "0")
            && headers.first("transfer-encoding").is_none()
    }

    pub(super) fn request(&self) -> Request<'a> {
        let present = |text: &'a str| Some(text).filter(|text| !text.is_empty());
        let [mut method, mut scheme, mut authority, mut target, mut id] = [""; 5];
        // Backwards, so that the first of each name counts.
        for (name, value) in self.headers.iter().rev() {
            match *name {
                ":method" => method = value,
                ":scheme" => scheme = value,
                ":authority" => authority = value,
                ":path" => target = value,
                "x-request-id" => id = value,
                _ => {}
            }
        }
        Request {
            id,
            method,
            scheme,
            authority,
            target,
            headers: Headers::lent(self.headers),
            peers: Peers {
                address: self.address,
                server_name: self.server_name,
                source: present(self.source),
                destination: present(self.destination),
                certificate: present(self.certificate_digest).map(Certificate::Digest),
            },
            named_binding: self.route.and_then(|route| route.binding.as_deref()),
            must_match_host: self
                .route
                .is_some_and(|route| route.match_host == true || route.match_host == "true"),
            routed_audience: self.route.and_then(|route| route.audience.as_deref()),
            routed_upstream: None,
            body: self.body,
            proxy: ProxyLimits { has_cut_body: self.has_cut_body, ..ProxyLimits::default() },
            trace_parent: None,
            is_bare_connection: false,
        }
    }

    pub(super) fn keep(&self) -> KeptQuestion {
        let Self {
            headers,
            address,
            server_name,
            source,
            destination,
            certificate_digest,
            route,
            body,
            has_cut_body,
        } = *self;
        KeptQuestion {
            headers: headers.iter().map(|(name, value)| ((*name).into(), (**value).into())).collect(),
            connection: [address, server_name, source, destination, certificate_digest].map(String::from),
            route: route.cloned(),
            body: body.into(),
            has_cut_body,
        }
    }
}

/// A copy of a question, for a decision that has to leave the worker.
pub(super) struct KeptQuestion {
    headers: Vec<(String, String)>,
    connection: [String; 5],
    route: Option<RouteSettings>,
    body: Vec<u8>,
    has_cut_body: bool,
}

impl KeptQuestion {
    pub fn lines(&self) -> Vec<HeaderLine<'_>> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.into())).collect()
    }

    /// The question again, given its `lines`.
    pub fn with<'a>(&'a self, headers: &'a [HeaderLine<'a>]) -> Question<'a> {
        let [address, server_name, source, destination, certificate_digest] = &self.connection;
        Question {
            headers,
            address,
            server_name,
            source,
            destination,
            certificate_digest,
            route: self.route.as_ref(),
            body: &self.body,
            has_cut_body: self.has_cut_body,
        }
    }
}
