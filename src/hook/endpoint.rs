//! Where a hook is, and the call to one that speaks HTTP.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use reqwest::Client;
use url::{Host, Url};

use super::{Failure, HookCall, Limits, grpc, is_refusal};
use crate::config::{Checker, KeyPath, Listen, model};
use crate::outbound::{self, ClientTls};

/// Its client is made on first use, as `validate` needs none.
pub struct Endpoint {
    /// `http` or `https`, for gRPC too.
    url: Url,
    tls: ClientTls,
    connect_timeout: Duration,
    kind: Kind,
}

enum Kind {
    Http { socket: Option<PathBuf>, client: OnceLock<Result<Client, String>> },
    Grpc(OnceLock<Result<tonic::transport::Channel, String>>),
}

impl Endpoint {
    pub fn compile(
        written: &model::Hook,
        connect_timeout: Duration,
        listeners: &[Listen],
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Option<Self> {
        let tls = written.tls.as_ref().map(|tls| checker.client_tls(&at.key("tls"), tls)).unwrap_or_default();
        let (at, http) = (at.key("endpoint"), |socket| Kind::Http { socket, client: OnceLock::new() });
        let (url, kind) = match written.endpoint.split_once("://") {
            Some(("http" | "https", _)) => (written.endpoint.clone(), http(None)),
            Some(("unix", path)) if !path.is_empty() => {
                ("http://localhost/".into(), http(Some(checker.resolve(path.as_ref()))))
            }
            Some(("grpc", rest)) => (format!("http://{rest}"), Kind::Grpc(OnceLock::new())),
            Some(("grpcs", rest)) => (format!("https://{rest}"), Kind::Grpc(OnceLock::new())),
            _ => {
                return checker
                    .accept(&at, Err("expected https://, http://, unix://PATH, grpc:// or grpcs://"));
            }
        };
        let endpoint = Self { url: checker.endpoint(&at, &url)?, tls, connect_timeout, kind };
        if written.tls.is_some() && endpoint.url.scheme() != "https" {
            checker.error(&at, "`tls` needs https:// or grpcs://");
        }
        if matches!(endpoint.kind, Kind::Grpc(_)) && endpoint.url.path() != "/" {
            checker.error(&at, "write only the host and the port of a gRPC endpoint, without a path");
        }
        if let Some(listener) = listeners.iter().find(|listener| endpoint.is(listener)) {
            checker.error(&at, format!("{listener} is one of this server's own listeners"));
        }
        Some(endpoint)
    }

    fn is(&self, listener: &Listen) -> bool {
        let address: Option<IpAddr> = match self.url.host() {
            Some(Host::Ipv4(address)) => Some(address.into()),
            Some(Host::Ipv6(address)) => Some(address.into()),
            _ => None,
        };
        match (&self.kind, listener) {
            (Kind::Http { socket: Some(socket), .. }, listener) => *listener == Listen::Unix(socket.clone()),
            (_, Listen::Tcp(own)) if self.url.port_or_known_default() == Some(own.port()) => match address {
                Some(address) => {
                    address == own.ip()
                        || address.is_unspecified()
                        || (address.is_loopback() && own.ip().is_unspecified())
                }
                None => {
                    outbound::is_loopback(&self.url) && (own.ip().is_loopback() || own.ip().is_unspecified())
                }
            },
            _ => false,
        }
    }

    pub async fn call(
        &self,
        question: &HookCall<'_>,
        limits: Limits,
    ) -> Result<(StatusCode, HeaderMap), Failure> {
        match &self.kind {
            Kind::Http { socket, client } => {
                let client =
                    client.get_or_init(|| self.client(socket.as_ref())).as_ref().map_err(Clone::clone)?;
                let mut request = client.request(
                    if question.body.is_some() { Method::POST } else { Method::GET },
                    self.url.clone(),
                );
                request = question
                    .all_headers()
                    .fold(request, |request, (name, value)| request.header(name, value.as_bytes()));
                if let Some(body) = &question.body {
                    request = request.body(body.clone());
                }
                let mut response = request.send().await.map_err(classify)?;
                let head = (response.status(), std::mem::take(response.headers_mut()));
                if !is_refusal(head.0) {
                    outbound::read_body(response, limits.body_bytes).await?;
                }
                Ok(head)
            }
            Kind::Grpc(channel) => {
                let channel = channel
                    .get_or_init(|| grpc::channel(&self.url, &self.tls, self.connect_timeout))
                    .clone()?;
                grpc::check(channel, question, limits).await
            }
        }
    }

    /// It takes no proxy from the environment: a hook is inside, and is told who our users are.
    fn client(&self, socket: Option<&PathBuf>) -> Result<Client, String> {
        let mut builder = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(self.connect_timeout)
            // Node and uvicorn close an idle connection after 5 s, and a call that crosses that would fail.
            .pool_idle_timeout(Duration::from_secs(4))
            .http1_max_headers(1000)
            .http2_max_header_list_size(1 << 19)
            // The body is only measured, never read.
            .no_gzip()
            .no_deflate()
            .no_brotli()
            .user_agent(outbound::USER_AGENT);
        if let Some(socket) = socket {
            builder = builder.unix_socket(socket.clone());
        }
        builder = match self.url.scheme() {
            // Loading the system's roots would take much of the first call's time.
            "http" => builder.tls_certs_only([]),
            _ => builder.tls_backend_preconfigured(self.tls.for_http()?),
        };
        builder.build().map_err(outbound::describe)
    }
}

fn classify(error: reqwest::Error) -> Failure {
    let is_too_large = |cause: &hyper::Error| cause.is_parse_too_large();
    let is_unreadable = outbound::causes(&error).filter_map(|cause| cause.downcast_ref()).any(is_too_large);
    let cause = outbound::describe(error);
    if is_unreadable { Failure::Unreadable(cause) } else { Failure::NoVerdict(cause) }
}
