//! Where one signal is sent and how, by the file and OpenTelemetry's standard variables.

use std::time::Duration;

use anyhow::{Context, Error, Result, bail};
use tonic::transport::{Channel, Endpoint};

use crate::outbound::{ClientTls, Roots};

pub enum Collector {
    Grpc(Channel),
    Http { url: String, client: reqwest::blocking::Client },
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// `TRACES` or `METRICS`.
#[derive(Clone, Copy)]
pub struct Signal(pub &'static str);

impl Signal {
    /// `None` unless the signal is on and has an address.
    pub fn collector(self, configured: Option<&str>) -> Result<Option<Collector>> {
        let is =
            |name: &str, wanted: &str| variable(name).is_some_and(|value| value.eq_ignore_ascii_case(wanted));
        if is("OTEL_SDK_DISABLED", "true") || is(&format!("OTEL_{}_EXPORTER", self.0), "none") {
            return Ok(None);
        }
        let Some(address) = configured.map(String::from).or_else(|| self.setting("ENDPOINT")) else {
            return Ok(None);
        };
        let timeout = self.setting("TIMEOUT").and_then(|text| text.parse().ok()).unwrap_or(10_000);
        let timeout = Duration::from_millis(timeout);
        Ok(Some(match self.setting("PROTOCOL").unwrap_or("grpc".into()).to_ascii_lowercase().as_str() {
            "grpc" => self.over_grpc(address, timeout)?,
            "http/protobuf" => {
                // Only an address that is for this signal alone already has its path.
                let is_whole = configured.is_none() && self.own_setting("ENDPOINT").is_some();
                let path = format!("{}/v1/{}", address.trim_end_matches('/'), self.0.to_ascii_lowercase());
                self.over_http(if is_whole { address } else { path }, timeout)?
            }
            other => bail!("OTEL_EXPORTER_OTLP_PROTOCOL is `{other}`; set it to `grpc` or `http/protobuf`"),
        }))
    }

    fn over_grpc(self, mut address: String, timeout: Duration) -> Result<Collector> {
        if !address.contains("://") {
            let is_plain = self.setting("INSECURE").is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
            address.insert_str(0, if is_plain { "http://" } else { "https://" });
        }
        let mut endpoint = Endpoint::from_shared(address)?.timeout(timeout);
        if endpoint.uri().scheme_str() == Some("https") {
            endpoint = self.tls()?.for_grpc(endpoint).map_err(Error::msg)?;
        }
        Ok(Collector::Grpc(endpoint.connect_lazy()))
    }

    fn over_http(self, url: String, timeout: Duration) -> Result<Collector> {
        let parsed = crate::outbound::parse_url(&url).map_err(Error::msg)?;
        let builder = reqwest::blocking::Client::builder().timeout(timeout);
        let builder = if crate::outbound::is_loopback(&parsed) { builder.no_proxy() } else { builder };
        let builder = match parsed.scheme() {
            "http" => builder.tls_certs_only([]),
            _ => builder.tls_backend_preconfigured(self.tls()?.for_http().map_err(Error::msg)?),
        };
        Ok(Collector::Http { url, client: builder.build()? })
    }

    fn tls(self) -> Result<ClientTls> {
        let read = |name: &str| {
            let read = |path| {
                std::fs::read_to_string(&path)
                    .with_context(|| format!("cannot read {path}, which OTEL_EXPORTER_OTLP_{name} names"))
            };
            self.setting(name).map(read).transpose()
        };
        let roots = read("CERTIFICATE")?.map(|pem| Roots::parse(pem.as_bytes()).map_err(Error::msg));
        let identity = match (read("CLIENT_CERTIFICATE")?, read("CLIENT_KEY")?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => bail!(
                "set both OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY, or neither"
            ),
        };
        Ok(ClientTls { roots: roots.transpose().context("OTEL_EXPORTER_OTLP_CERTIFICATE")?, identity })
    }

    fn setting(self, name: &str) -> Option<String> {
        self.own_setting(name).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    }

    fn own_setting(self, name: &str) -> Option<String> {
        variable(&format!("OTEL_EXPORTER_OTLP_{}_{name}", self.0))
    }
}
