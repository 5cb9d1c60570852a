//! What a token is bound to (RFC 7800), so that only the holder of a key can use it.

use std::sync::OnceLock;
use std::time::SystemTime;

use super::dpop::{self, Proof};
use crate::input::decode_leniently;
use crate::jwt::{Json, PublicKey};
use crate::reply::{Denial, Reason};
use crate::request::Request;

#[derive(Default)]
pub struct Confirmation {
    /// The issuer has `ignore_token_binding`, so nothing is checked and nothing is proved.
    pub is_ignored: bool,
    thumbprint: Option<String>,
    certificate: Option<Vec<u8>>,
    /// The key with that thumbprint, once a proof has brought it.
    key: OnceLock<PublicKey>,
}

impl Confirmation {
    pub(super) fn read(claim: &impl Json, is_ignored: bool) -> Result<Self, Denial> {
        if is_ignored {
            return Ok(Self { is_ignored, ..Self::default() });
        }
        let member = |name: &str| claim.member(name).map(|value| value.text().unwrap_or_default());
        match (member("jkt"), member("x5t#S256")) {
            (None, None) => Err(Reason::InvalidToken.because(
                "the token has a `cnf` with neither `jkt` nor `x5t#S256`, so it is bound in a way that cannot be checked; \
                 set `ignore_token_binding` on the issuer if something else checks the proof",
            )),
            (thumbprint, certificate) => Ok(Self {
                thumbprint: thumbprint.map(String::from),
                certificate: certificate.map(|text| decode_leniently(text).unwrap_or_default()),
                ..Self::default()
            }),
        }
    }

    pub fn has_key(&self) -> bool {
        self.thumbprint.is_some()
    }

    /// Returns the DPoP proof, if one is due. The caller still has to spend it.
    pub fn check(
        &self,
        token: &str,
        request: &Request<'_>,
        trusts_header: bool,
        now: SystemTime,
    ) -> Result<Option<Proof>, Denial> {
        if let Some(wanted) = &self.certificate {
            let shown = request.certificate_digest(trusts_header).filter(|digest| !digest.is_empty()).ok_or_else(|| {
                Reason::InvalidToken.because(
                    "the token's `cnf` binds it to a certificate, and the proxy reports none; Envoy needs `include_peer_certificate`, \
                     and Istio needs `server.trust_client_cert_header`",
                )
            })?;
            if shown != *wanted {
                return Err(Reason::InvalidToken
                    .because("the token's `cnf` binds it to another certificate than the client's"));
            }
        }
        let Some(thumbprint) = &self.thumbprint else { return Ok(None) };
        if !request.uses_dpop() {
            let mut denial = Reason::InvalidToken.because(
                "the token's `cnf` binds it to a key, so it needs `Authorization: DPoP` and a proof",
            );
            denial.needs_bound_token = true;
            return Err(denial);
        }
        dpop::check(request, token, (thumbprint, &self.key), now)
            .map(Some)
            .map_err(|fault| Reason::InvalidDpopProof.because_publicly(fault))
    }
}
