//! HTTP calls that the server makes, each bounded in time and size.

mod tls;

use std::error::Error;
use std::sync::OnceLock;
use std::time::Duration;

use bytesize::ByteSize;
use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Response, StatusCode};
use url::{Host, Url};

pub use tls::{ClientTls, Roots, crypto_provider};

pub const TIMEOUT: Duration = Duration::from_secs(5);
pub const USER_AGENT: &str = concat!("portcullis/", env!("CARGO_PKG_VERSION"));
const MAX_REDIRECTS: usize = 5;

pub fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if !url.username().is_empty() || url.password().is_some() => {
            Err("a URL must not contain a user name or a password".into())
        }
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(format!("`{text}` is not an http or https URL")),
    }
}

/// `path` appended to the URL's own path.
pub fn below(base: &Url, path: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/{path}", base.path().trim_end_matches('/')));
    url
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether the same call may succeed later.
pub fn is_outage(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// Makes its clients on first use: loading the system's roots is slow, and `validate` needs none.
#[derive(Default)]
pub struct HttpClient {
    private_roots: Option<Roots>,
    follows_redirects: bool,
    /// Loopback never goes through `HTTPS_PROXY`, so it has a client of its own.
    local: OnceLock<Result<Client, String>>,
    remote: OnceLock<Result<Client, String>>,
}

impl HttpClient {
    pub fn trusting(private_roots: Option<Roots>) -> Self {
        Self { private_roots, ..Self::default() }
    }

    /// Only for fetching public documents: a redirect would carry a posted secret along.
    pub fn following_redirects(self) -> Self {
        Self { follows_redirects: true, ..self }
    }

    pub fn client(&self, url: &Url) -> Result<&Client, String> {
        let client = if is_loopback(url) {
            self.local.get_or_init(|| self.build(Client::builder().no_proxy()))
        } else {
            self.remote.get_or_init(|| self.build(Client::builder()))
        };
        client.as_ref().map_err(Clone::clone)
    }

    fn build(&self, mut builder: ClientBuilder) -> Result<Client, String> {
        if self.private_roots.is_some() {
            let tls = ClientTls { roots: self.private_roots.clone(), identity: None };
            builder = builder.tls_backend_preconfigured(tls.for_http()?);
        }
        let redirects = Policy::custom(|attempt| {
            let was_secure = attempt.previous().iter().any(|url| url.scheme() == "https");
            if attempt.previous().len() > MAX_REDIRECTS {
                attempt.error("too many redirects")
            } else if was_secure && attempt.url().scheme() != "https" {
                attempt.error("redirected from https to http")
            } else {
                attempt.follow()
            }
        });
        let redirects = if self.follows_redirects { redirects } else { Policy::none() };

        builder.user_agent(USER_AGENT).timeout(TIMEOUT).redirect(redirects).build().map_err(describe)
    }
}

pub async fn read_body(mut response: Response, limit: u64) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if (body.len() + chunk.len()) as u64 > limit {
            return Err(format!("the answer is larger than the limit of {}", ByteSize(limit)));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The error with its causes, which name what went wrong, and without the URL, which may hold a query.
pub fn describe(error: reqwest::Error) -> String {
    causes(&error.without_url()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub fn causes(error: &reqwest::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |error| (*error).source())
}
