//! A JWT taken apart, before anything in it is believed (RFC 7515, RFC 7519).

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::{self, DecodePaddingMode, GeneralPurposeConfig};
use serde::Deserialize;
use serde::de::value::StrDeserializer;
use serde_json::Value;

use super::Algorithm;
use super::{BorrowedClaims, Claims, Json, Payload};
use crate::reply::{Denial, Reason};

const MAX_LENGTH: usize = 32 << 10;

/// RFC 7515 forbids padding, but AWS load balancers sign tokens that have it.
const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BASE64: LazyLock<engine::Simd> = LazyLock::new(|| engine::Simd::url_safe(ANY_PADDING));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static BASE64: LazyLock<engine::GeneralPurpose> =
    LazyLock::new(|| engine::GeneralPurpose::new(&base64::alphabet::URL_SAFE, ANY_PADDING));

/// A token's three parts as bytes, from which an [`Unverified`] borrows.
pub struct Decoded<'a> {
    signed_text: &'a str,
    bytes: Vec<u8>,
    header_length: usize,
    signature_start: usize,
}

pub struct Unverified<'a> {
    pub algorithm: Algorithm,
    header: BorrowedClaims<'a>,
    pub payload: Payload<'a>,
    pub signed_text: &'a str,
    pub signature: &'a [u8],
}

impl<'a> Decoded<'a> {
    pub fn new(token: &'a str) -> Result<Self, Denial> {
        check_length(token)?;
        let (signed_text, signature) = token.rsplit_once('.').unwrap_or_default();
        let (header, payload) = signed_text
            .split_once('.')
            .filter(|(_, payload)| !payload.contains('.'))
            .ok_or_else(|| invalid("the token is not a signed JWT of three parts"))?;
        let mut bytes = Vec::with_capacity(token.len());
        let mut decode = |part: &str, fault| match BASE64.decode_vec(part, &mut bytes) {
            Ok(()) => Ok(bytes.len()),
            Err(_) => Err(invalid(fault)),
        };
        let header_length = decode(header, "the token's header is not base64url")?;
        let signature_start = decode(payload, "the token's payload is not base64url")?;
        decode(signature, "the signature is not base64url")?;
        Ok(Self { signed_text, bytes, header_length, signature_start })
    }

    pub fn parse(&self) -> Result<Unverified<'_>, Denial> {
        let (objects, signature) = self.bytes.split_at_checked(self.signature_start).unwrap_or_default();
        let (header, payload) = objects.split_at_checked(self.header_length).unwrap_or_default();
        let header = parse_part("header", header)?.claims;
        if header.contains_key("crit") {
            return Err(invalid("the token has a `crit` header"));
        }
        if header.get("kid").is_some_and(|kid| !kid.is_string() && !kid.is_null()) {
            return Err(invalid("the token's `kid` is not a string"));
        }
        Ok(Unverified {
            algorithm: algorithm(header.get("alg"))
                .ok_or_else(|| invalid("the token's `alg` is not supported"))?,
            header,
            payload: parse_part("payload", payload)?,
            signed_text: self.signed_text,
            signature,
        })
    }
}

impl Unverified<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.header.get(name)?.as_str()
    }

    /// The key that a DPoP proof brings along. Nothing vouches for it.
    pub fn embedded_key(&self) -> Option<Claims> {
        self.header.get("jwk")?.as_object().map(Claims::from)
    }

    pub fn issuer(&self) -> &str {
        self.payload.claims.get("iss").and_then(Json::text).unwrap_or_default()
    }
}

fn invalid(cause: &'static str) -> Denial {
    Reason::InvalidToken.because(cause)
}

pub fn algorithm(name: Option<&impl Json>) -> Option<Algorithm> {
    Algorithm::deserialize(StrDeserializer::<serde::de::value::Error>::new(name?.text()?)).ok()
}

/// Whether it has three parts, of which the first starts like a JSON object. It may be broken in any other way.
pub fn looks_like_jwt(token: &str) -> bool {
    let starts_object = |start: Vec<u8>| start.first().is_some_and(|byte| b"{ \t\r\n\xEF".contains(byte));
    token.get(..4).and_then(|start| BASE64.decode(start).ok()).is_some_and(starts_object)
        && token.matches('.').count() == 2
}

pub fn check_length(token: &str) -> Result<(), Denial> {
    if token.len() > MAX_LENGTH {
        return Err(Reason::InvalidToken.because_publicly("the token is larger than the limit of 32 KiB"));
    }
    Ok(())
}

fn parse_part<'a>(name: &str, bytes: &'a [u8]) -> Result<Payload<'a>, Denial> {
    Payload::parse(bytes).map_err(|fault| Reason::InvalidToken.because(format!("the token's {name} {fault}")))
}

/// The `iss` of anything that a backend might take for a JWT, however broken it is otherwise.
pub fn claimed_issuer(token: &str) -> Option<String> {
    let payload = crate::input::decode_leniently(token.split('.').nth(1)?)?;
    let mut claims: Claims = serde_json::from_slice(&payload).ok()?;
    match claims.remove("iss")? {
        Value::String(issuer) => Some(issuer),
        _ => None,
    }
}
