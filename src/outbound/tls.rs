//! Whom our calls trust, and what they show. Every `ca_file` is read and applied here.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
#[cfg(feature = "server")]
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};

pub fn crypto_provider() -> Arc<CryptoProvider> {
    tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().into()
}

/// The certificates of a `ca_file`: authorities, or the very certificates that peers will show.
#[derive(Clone, Debug, PartialEq)]
pub struct Roots(Arc<[CertificateDer<'static>]>);

impl Roots {
    pub fn parse(pem: &[u8]) -> Result<Self, String> {
        let listed = CertificateDer::pem_slice_iter(pem).collect::<Result<Arc<[_]>, _>>();
        let roots = listed.ok().filter(|listed| !listed.is_empty()).map(Self);
        let roots = roots.ok_or("the file holds no certificate in PEM, or a cut one")?;
        if roots.store().is_empty() {
            Err("every certificate in the file is malformed".into())
        } else {
            Ok(roots)
        }
    }

    fn store(&self) -> Arc<RootCertStore> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(self.0.iter().cloned());
        store.into()
    }

    pub fn client_verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, String> {
        let chains = WebPkiClientVerifier::builder_with_provider(self.store(), crypto_provider()).build();
        Ok(Arc::new(OrListed { chains: chains.map_err(|error| error.to_string())?, roots: self.clone() }))
    }

    fn server_verifier(&self) -> Result<Arc<dyn ServerCertVerifier>, String> {
        let chains = WebPkiServerVerifier::builder_with_provider(self.store(), crypto_provider()).build();
        Ok(Arc::new(OrListed { chains: chains.map_err(|error| error.to_string())?, roots: self.clone() }))
    }

    /// Whether `error` says only that a certificate which is itself listed has no chain. `openssl req -x509`
    /// marks its certificates as authorities, which webpki never takes for a peer's own. It checks a
    /// certificate's dates first, so either of these errors shows that the dates are good.
    fn excuse(&self, certificate: &CertificateDer<'_>, error: &Error) -> bool {
        let lacks_only_a_chain = match error {
            Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
            Error::InvalidCertificate(CertificateError::Other(other)) => {
                matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
            }
            _ => false,
        };
        lacks_only_a_chain && self.0.iter().any(|listed| listed == certificate)
    }
}

/// What a client trusts and shows.
#[derive(Clone, Default)]
pub struct ClientTls {
    /// `None` trusts the system's.
    pub roots: Option<Roots>,
    /// The certificate and its key, in PEM.
    pub identity: Option<(String, String)>,
}

impl ClientTls {
    pub fn for_http(&self) -> Result<ClientConfig, String> {
        let verifier = match &self.roots {
            Some(roots) => roots.server_verifier()?,
            None => Arc::new(rustls_platform_verifier::Verifier::new(crypto_provider()).map_err(text)?),
        };
        let builder =
            ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(text)?.dangerous().with_custom_certificate_verifier(verifier);
        let mut config = match &self.identity {
            Some((certificate, key)) => {
                let chain = CertificateDer::pem_slice_iter(certificate.as_bytes()).collect::<Result<_, _>>();
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(text)?;
                builder.with_client_auth_cert(chain.map_err(text)?, key).map_err(text)?
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(config)
    }

    #[cfg(feature = "server")]
    pub fn for_grpc(&self, endpoint: Endpoint) -> Result<Endpoint, String> {
        let mut tls = ClientTlsConfig::new();
        if let Some((certificate, key)) = &self.identity {
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        match &self.roots {
            Some(roots) => endpoint.tls_config_with_verifier(tls, roots.server_verifier()?),
            None => endpoint.tls_config(tls.with_enabled_roots()),
        }
        .map_err(text)
    }
}

fn text(error: impl std::error::Error) -> String {
    error.to_string()
}

/// Accepts what `chains` accepts, and also a certificate that is itself among the roots.
#[derive(Debug)]
struct OrListed<V: ?Sized> {
    chains: Arc<V>,
    roots: Roots,
}

/// The peer must still prove that it holds the certificate's key.
macro_rules! check_handshake_as_usual {
    () => {
        check_handshake_as_usual!(verify_tls12_signature);
        check_handshake_as_usual!(verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.chains.supported_verify_schemes()
        }
    };
    ($method:ident) => {
        fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.chains.$method(message, certificate, signature)
        }
    };
}

impl ServerCertVerifier for OrListed<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.chains.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(error) if self.roots.excuse(certificate, &error) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    check_handshake_as_usual!();
}

impl ClientCertVerifier for OrListed<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.chains.verify_client_cert(certificate, intermediates, now) {
            Err(error) if self.roots.excuse(certificate, &error) => Ok(ClientCertVerified::assertion()),
            outcome => outcome,
        }
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    check_handshake_as_usual!();
}
