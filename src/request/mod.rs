//! A request as every transport hands it over, and the parsing of its host, path and cookies.

mod address;
mod certificate;
pub mod cookies;
pub mod host;
mod origin;
pub mod path;
pub mod query;

use std::borrow::Cow;

use crate::text::is_same_name;

pub use address::{Networks, parse_address};
pub use certificate::Certificate;
pub use origin::{Origin, encode_component, is_local_path};

/// The request to decide. It borrows from the wire message, and has no `Debug`: it holds secrets.
#[derive(Default)]
pub struct Request<'a> {
    pub id: &'a str,
    pub method: &'a str,
    /// As the proxy reports it. A client may have chosen it.
    pub scheme: &'a str,
    /// The Host header as sent, with its case and port.
    pub authority: &'a str,
    /// The path and query as sent.
    pub target: &'a str,
    pub headers: Headers<'a>,
    pub peers: Peers<'a>,
    /// The binding that the proxy's configuration names for this route.
    pub named_binding: Option<&'a str>,
    /// The proxy chose that binding by the host, and the request is refused if we would choose another.
    pub must_match_host: bool,
    /// The audience of the backend that the proxy has chosen, if its configuration says.
    pub routed_audience: Option<&'a str>,
    /// Where the gateway's Envoy will send the request, as `Proxying::destination` names it.
    pub routed_upstream: Option<&'a str>,
    /// As much of the body as the proxy buffered.
    pub body: &'a [u8],
    pub proxy: ProxyLimits,
    /// The proxy's own span for this question, in W3C form.
    pub trace_parent: Option<&'a str>,
    /// Envoy's TCP filter asks about a connection: only `peers` is filled in.
    pub is_bare_connection: bool,
}

/// What the asking proxy cannot do. This is all that a decision knows of its transport.
#[derive(Clone, Copy, Default)]
pub struct ProxyLimits {
    /// It never sends the request's body, so an empty one proves nothing.
    pub withholds_body: bool,
    /// This request has more of a body than we were given.
    pub has_cut_body: bool,
    /// It takes every 2xx for "allow", so we cannot answer a client with one.
    pub allows_on_any_success: bool,
    /// It passes on whatever a client says of its own certificate.
    pub is_forward_auth: bool,
}

/// The two ends of the connection. A principal is there only when mTLS proved it.
#[derive(Default)]
pub struct Peers<'a> {
    /// Who connected to the proxy, which may be a load balancer.
    pub address: &'a str,
    /// The SNI of the client's TLS connection.
    pub server_name: &'a str,
    pub source: Option<&'a str>,
    pub destination: Option<&'a str>,
    pub certificate: Option<Certificate<'a>>,
}

impl<'a> Request<'a> {
    /// The path as sent. What follows it may hold secrets, and stays out of logs.
    pub fn bare_path(&self) -> &'a str {
        self.target.split(['?', '#']).next().unwrap_or_default()
    }

    /// Whether a person's browser is loading a page, and can show one or follow a redirect.
    pub fn is_navigation(&self) -> bool {
        match self.headers.first("sec-fetch-mode") {
            // A service worker that passes a page load on changes its mode, but not this header of page loads.
            Some("same-origin") => self.headers.first("upgrade-insecure-requests") == Some("1"),
            Some(mode) => mode.eq_ignore_ascii_case("navigate"),
            None => {
                let accepts_html = |accept: &str| accept.to_ascii_lowercase().contains("text/html");
                self.method == "GET" && self.headers.all("accept").any(accepts_html)
            }
        }
    }

    pub fn is_grpc(&self) -> bool {
        self.headers.first("content-type").is_some_and(|kind| kind.starts_with("application/grpc"))
    }

    /// Forward-auth proxies drop Upgrade from their question, but keep the handshake's other headers.
    pub fn is_websocket(&self) -> bool {
        self.headers.iter().any(|(name, value)| {
            let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
            let names_websocket = || value.to_ascii_lowercase().contains("websocket");
            is("sec-websocket-key")
                || is("sec-websocket-version")
                || ((is("upgrade") || is(":protocol")) && names_websocket())
        })
    }

    /// The first value of a query parameter, decoded.
    pub fn query(&self, wanted: &str) -> Option<Cow<'a, str>> {
        let (_, query) = self.target.split_once('?')?;
        url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// The method that a CORS preflight asks about, if this is one.
    pub fn preflight_method(&self) -> Option<&str> {
        let is_candidate = self.method == "OPTIONS" && self.headers.first("origin").is_some();
        is_candidate.then(|| self.headers.first("access-control-request-method")).flatten()
    }

    /// The length that the client gave for the body. One that is no number counts as endless.
    pub fn declared_length(&self) -> Option<u64> {
        self.headers.first("content-length").map(|text| text.parse().unwrap_or(u64::MAX))
    }

    /// Whether anything says that it has a body, of which we may have been given none.
    pub fn announces_body(&self) -> bool {
        !self.body.is_empty() || !self.has_whole_body() || self.headers.first("transfer-encoding").is_some()
    }

    pub fn uses_dpop(&self) -> bool {
        let value = self.headers.first("authorization").unwrap_or_default();
        crate::authorization::after_prefix(value.trim_ascii(), crate::authorization::DPOP).is_some()
    }

    /// Whether `body` is all that the backend will get.
    pub fn has_whole_body(&self) -> bool {
        let is_flagged = self.headers.all("x-envoy-auth-partial-body").any(|flag| flag.contains("true"));
        let is_unseen = self.proxy.withholds_body && !matches!(self.method, "GET" | "HEAD");
        let is_short = self.declared_length().is_some_and(|declared| declared != self.body.len() as u64);
        !(is_flagged || self.proxy.has_cut_body || is_unseen || is_short)
    }

    pub fn cookies(&self) -> impl Iterator<Item = cookies::Cookie<'_>> {
        self.headers.all("cookie").flat_map(cookies::parse)
    }
}

/// Header lines in any letter case. A name may repeat, or its values may have been joined with commas.
#[derive(Default)]
pub struct Headers<'a> {
    /// Only one of the two has lines. Inside Envoy they are lent, which spares each request an allocation.
    lent: &'a [HeaderLine<'a>],
    own: Vec<HeaderLine<'a>>,
}

/// A name and its value.
pub type HeaderLine<'a> = (&'a str, Cow<'a, str>);

/// Envoy takes only ASCII in a header's name.
pub fn header_line<'a>(name: &'a [u8], value: &'a [u8]) -> HeaderLine<'a> {
    (str::from_utf8(name).unwrap_or_default(), lossy_text(value))
}

impl<'a> Headers<'a> {
    pub fn lent(lines: &'a [HeaderLine<'a>]) -> Self {
        Self { lent: lines, own: Vec::new() }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&'a str, &str)> {
        let lines = if self.own.is_empty() { self.lent } else { &self.own };
        lines.iter().map(|(name, value)| (*name, value.as_ref()))
    }

    pub fn all<'s>(&'s self, wanted: &'s str) -> impl DoubleEndedIterator<Item = &'s str> {
        self.iter().filter(move |(name, _)| is_same_name(name, wanted)).map(|(_, value)| value)
    }

    #[inline(never)]
    pub fn first(&self, wanted: &str) -> Option<&str> {
        self.iter().find(|(name, _)| is_same_name(name, wanted)).map(|(_, value)| value)
    }
}

impl<'a, V: Into<Cow<'a, str>>> FromIterator<(&'a str, V)> for Headers<'a> {
    fn from_iter<I: IntoIterator<Item = (&'a str, V)>>(lines: I) -> Self {
        Self { lent: &[], own: lines.into_iter().map(|(name, value)| (name, value.into())).collect() }
    }
}

/// Much quicker than `String::from_utf8_lossy` for what is text already.
pub fn lossy_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// Whether `text` can be a header name, a cookie name or a method (RFC 9110, section 5.6.2).
pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(is_token_byte)
}

fn is_token_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// Splits a URL into its authority and target without normalising either, as a URL parser would.
pub fn split_url(url: &str) -> Option<(&str, Cow<'_, str>)> {
    let rest = url.split_once("://").filter(|(scheme, _)| is_token(scheme)).map_or(url, |(_, rest)| rest);
    let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let target = if target.starts_with('/') { target.into() } else { format!("/{target}").into() };
    (!authority.is_empty()).then_some((authority, target))
}
