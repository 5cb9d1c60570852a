//! Addresses on the request's own host.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Request, host, split_url};

/// Where the request was sent. `host` is `authority` normalised, which also shows that it is well-formed.
pub struct Origin<'a> {
    pub scheme: &'static str,
    pub authority: &'a str,
    pub host: &'a str,
}

impl<'a> Origin<'a> {
    /// Providers compare addresses as text, so the scheme's default port is left out.
    pub fn new(scheme: &'static str, authority: &'a str, host: &'a str) -> Self {
        let default_port = if scheme == "https" { ":443" } else { ":80" };
        let authority =
            authority.strip_suffix(default_port).or(authority.strip_suffix(':')).unwrap_or(authority);
        Self { scheme, authority, host }
    }

    /// Always a full URL: as a bare path, `//other.example` would leave the host.
    pub fn url(&self, target: &str) -> String {
        // Browsers drop tabs from a URL, and Envoy hands CR LF in a header on to the client.
        const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"').add(b'<').add(b'>');
        let path = target.strip_prefix('/').unwrap_or(target);
        format!(
            "{}://{}/{}",
            self.scheme,
            self.authority.to_ascii_lowercase(),
            utf8_percent_encode(path, UNSAFE)
        )
    }
}

/// Whether `text` is a path that no browser could read as another site.
pub fn is_local_path(text: &str) -> bool {
    text.starts_with('/')
        && !text.starts_with("//")
        && !text.contains(|letter: char| letter == '\\' || letter.is_control())
}

pub fn encode_component(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).collect()
}

impl Request<'_> {
    /// Whether the URL in a header, such as Origin, is on `host`.
    pub fn header_is_on(&self, name: &str, host: &str) -> bool {
        let url = self.headers.first(name).filter(|url| url.contains("://")).and_then(split_url);
        url.and_then(|(authority, _)| host::normalize(authority)).is_some_and(|found| found == host)
    }

    /// Where a browser should be after a login. It will ask with GET, which a form's target may not take, so
    /// after a form it goes back to the form's page.
    pub fn way_back(&self, host: &str) -> Cow<'_, str> {
        if matches!(self.method, "GET" | "HEAD") {
            return self.target.into();
        }
        let referer = self.headers.first("referer").filter(|_| self.header_is_on("referer", host));
        referer
            .and_then(split_url)
            .map(|(_, target)| target)
            .filter(|target| is_local_path(target))
            .unwrap_or("/".into())
    }

    /// Whether a page of this host made the request.
    pub fn is_same_origin(&self, host: &str) -> bool {
        match (self.headers.first("sec-fetch-site"), self.headers.first("origin")) {
            (Some(vhost), _) => vhost == "same-origin",
            (None, Some(_)) => self.header_is_on("origin", host),
            (None, None) => self.header_is_on("referer", host),
        }
    }
}
