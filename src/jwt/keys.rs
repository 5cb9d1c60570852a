//! Key sets (RFC 7517) and the signature check.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents};
use serde_json::Value;

use super::Algorithm;
use super::token::{self, Unverified};
use super::{json, scalar_text};
use crate::input::decode_leniently;

pub const MAX_SET_BYTES: u64 = 1 << 20;
const MAX_KEYS: usize = 1000;
const MAX_TRIED_WITHOUT_KID: usize = 16;

const RSA: [(Algorithm, &RsaParameters); 6] = [
    (Algorithm::Rs256, &signature::RSA_PKCS1_2048_8192_SHA256),
    (Algorithm::Rs384, &signature::RSA_PKCS1_2048_8192_SHA384),
    (Algorithm::Rs512, &signature::RSA_PKCS1_2048_8192_SHA512),
    (Algorithm::Ps256, &signature::RSA_PSS_2048_8192_SHA256),
    (Algorithm::Ps384, &signature::RSA_PSS_2048_8192_SHA384),
    (Algorithm::Ps512, &signature::RSA_PSS_2048_8192_SHA512),
];
const HMAC: [(Algorithm, hmac::Algorithm); 3] = [
    (Algorithm::Hs256, hmac::HMAC_SHA256),
    (Algorithm::Hs384, hmac::HMAC_SHA384),
    (Algorithm::Hs512, hmac::HMAC_SHA512),
];

pub fn is_symmetric(algorithm: Algorithm) -> bool {
    HMAC.iter().any(|(symmetric, _)| *symmetric == algorithm)
}

pub enum KeySet {
    Public(Vec<PublicKey>),
    Secret(Vec<(Algorithm, hmac::Key)>),
}

pub struct PublicKey {
    kid: Option<String>,
    x5t: Option<String>,
    /// Parsed once for each algorithm that the key serves.
    verifiers: Vec<(Algorithm, ParsedPublicKey)>,
}

#[derive(Debug, PartialEq)]
pub enum Mismatch {
    /// The set may be out of date.
    UnknownKey,
    BadSignature,
}

impl KeySet {
    pub fn from_secret(secret: &[u8]) -> Self {
        Self::Secret(HMAC.map(|(algorithm, hash)| (algorithm, hmac::Key::new(hash, secret))).into())
    }

    /// Reads keys one by one, and also returns why each unusable one was skipped.
    pub fn parse(document: &[u8]) -> Result<(Self, Vec<String>), String> {
        let document = match json::parse_object(document) {
            Err(_) if document.windows(10).any(|start| start == b"-----BEGIN") => {
                return Self::from_pem(document);
            }
            parsed => parsed.map_err(|fault| format!("the key set {fault}"))?,
        };
        let listed =
            document.get("keys").and_then(Value::as_array).ok_or("the key set has no `keys` list")?;
        if listed.len() > MAX_KEYS {
            return Err("the key set has more keys than the limit of 1,000".into());
        }
        let (mut keys, mut skipped) = (Vec::new(), Vec::new());
        for (index, jwk) in listed.iter().enumerate() {
            match PublicKey::parse(jwk) {
                Ok(key) => keys.push(key),
                Err(why) => {
                    let kid = crate::reply::clip(text(jwk, "kid").unwrap_or("no kid"), 100);
                    skipped.push(format!("key {} ({}) {why}", index + 1, kid.escape_debug()));
                }
            }
        }
        if keys.is_empty() {
            let example = skipped.first().map(|why| format!(": {why}")).unwrap_or_default();
            return Err(format!("the key set has no usable key{example}"));
        }
        Ok((Self::Public(keys), skipped))
    }

    /// These keys have no names, so each is tried whatever `kid` a token has.
    fn from_pem(text: &[u8]) -> Result<(Self, Vec<String>), String> {
        let keys = super::pem_keys::public_keys(text)?.into_iter().map(|der| PublicKey::from_der(&der));
        match keys.collect::<Option<Vec<_>>>() {
            Some(keys) if (1..=MAX_TRIED_WITHOUT_KID).contains(&keys.len()) => {
                Ok((Self::Public(keys), Vec::new()))
            }
            Some(_) => Err("the PEM must hold from 1 to 16 keys".into()),
            None => Err("a key is not P-256, P-384, P-521, Ed25519, or RSA of 2048 to 8192 bits".into()),
        }
    }

    pub fn verify(&self, token: &Unverified<'_>) -> Result<(), Mismatch> {
        match self {
            Self::Public(keys) => verify_with_public(keys, token),
            Self::Secret(keys) => keys
                .iter()
                .find(|(algorithm, _)| *algorithm == token.algorithm)
                .and_then(|(_, key)| hmac::verify(key, token.signed_text.as_bytes(), token.signature).ok())
                .ok_or(Mismatch::BadSignature),
        }
    }
}

fn verify_with_public(keys: &[PublicKey], token: &Unverified<'_>) -> Result<(), Mismatch> {
    let signed = |verifier: &ParsedPublicKey| {
        verifier.verify_sig(token.signed_text.as_bytes(), token.signature).is_ok()
    };
    let (kid, x5t) = (token.header("kid"), token.header("x5t"));
    let has_kid = |key: &PublicKey| kid.is_some() && key.kid.as_deref() == kid;
    let is_by_kid = keys.iter().any(has_kid);
    let is_named = |key: &&PublicKey| match is_by_kid {
        true => has_kid(key),
        false => x5t.is_some() && key.x5t.as_deref() == x5t,
    };
    let mut named = keys.iter().filter(is_named).peekable();
    if named.peek().is_some() {
        let is_good = named.filter_map(|key| key.verifier(token.algorithm)).any(signed);
        return if is_good { Ok(()) } else { Err(Mismatch::BadSignature) };
    }
    // A token that names a key is never checked against a key of another name.
    let candidates = keys.iter().filter(|key| kid.is_none() || key.kid.is_none());
    if candidates.filter_map(|key| key.verifier(token.algorithm)).take(MAX_TRIED_WITHOUT_KID).any(signed) {
        return Ok(());
    }
    // With a provider that names no keys, a failed signature is the only sign of a rotation.
    let may_be_new = kid.is_some() || x5t.is_some() || keys.iter().all(|key| key.kid.is_none());
    Err(if may_be_new { Mismatch::UnknownKey } else { Mismatch::BadSignature })
}

impl PublicKey {
    pub fn has_signed(&self, token: &Unverified<'_>) -> bool {
        self.verifier(token.algorithm)
            .is_some_and(|key| key.verify_sig(token.signed_text.as_bytes(), token.signature).is_ok())
    }

    pub fn parse(jwk: &Value) -> Result<Self, &'static str> {
        let signs =
            |operations: &Vec<Value>| operations.iter().any(|name| name == "verify" || name == "sign");
        // A SPIFFE bundle marks the keys that sign its JWTs as `jwt-svid`.
        if text(jwk, "use").is_some_and(|purpose| !matches!(purpose, "sig" | "jwt-svid"))
            || jwk
                .get("key_ops")
                .and_then(Value::as_array)
                .is_some_and(|list| !list.is_empty() && !signs(list))
        {
            return Err("is not for signatures");
        }
        let only = match text(jwk, "alg") {
            Some(_) => Some(token::algorithm(jwk.get("alg")).ok_or("is for an unsupported algorithm")?),
            None => None,
        };
        let serves = |algorithm: Algorithm| only.is_none_or(|only| only == algorithm);
        let mut verifiers = match text(jwk, "kty") {
            Some("RSA") => {
                rsa(&RsaPublicKeyComponents { n: number(jwk, "n")?, e: number(jwk, "e")? }, serves)?
            }
            Some("EC") => vec![elliptic(jwk)?],
            Some("OKP") => vec![edwards(jwk)?],
            _ => return Err("is of an unsupported type"),
        };
        verifiers.retain(|(algorithm, _)| serves(*algorithm));
        if verifiers.is_empty() {
            return Err("has an `alg` that does not fit its type");
        }
        let name = |member| jwk.get(member).and_then(scalar_text).map(String::from);
        Ok(Self { kid: name("kid"), x5t: name("x5t"), verifiers })
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        let others: [(_, &'static dyn signature::VerificationAlgorithm); 4] = [
            (Algorithm::Es256, &signature::ECDSA_P256_SHA256_FIXED),
            (Algorithm::Es384, &signature::ECDSA_P384_SHA384_FIXED),
            (Algorithm::Es512, &signature::ECDSA_P521_SHA512_FIXED),
            (Algorithm::EdDsa, &signature::ED25519),
        ];
        let verifiers: Vec<_> = match aws_lc_rs::rsa::PublicKey::from_der(der) {
            Ok(key) => {
                let (n, e) = (key.modulus(), key.exponent());
                let [n, e] =
                    [n.big_endian_without_leading_zero(), e.big_endian_without_leading_zero()].map(Vec::from);
                rsa(&RsaPublicKeyComponents { n, e }, |_| true).ok()?
            }
            Err(_) => others
                .into_iter()
                .filter_map(|(algorithm, rules)| Some((algorithm, ParsedPublicKey::new(rules, der).ok()?)))
                .collect(),
        };
        (!verifiers.is_empty()).then_some(Self { kid: None, x5t: None, verifiers })
    }

    fn verifier(&self, algorithm: Algorithm) -> Option<&ParsedPublicKey> {
        self.verifiers.iter().find(|(served, _)| *served == algorithm).map(|(_, verifier)| verifier)
    }
}

const MALFORMED: &str = "is malformed";

fn rsa(
    components: &RsaPublicKeyComponents<Vec<u8>>,
    serves: impl Fn(Algorithm) -> bool,
) -> Result<Vec<(Algorithm, ParsedPublicKey)>, &'static str> {
    let bits = components.n.first().map_or(0, |top| components.n.len() * 8 - top.leading_zeros() as usize);
    if !(2048..=8192).contains(&bits) {
        return Err("is RSA of under 2048 or over 8192 bits");
    }
    RSA.into_iter()
        .filter(|(algorithm, _)| serves(*algorithm))
        .map(|(algorithm, rules)| {
            Ok((algorithm, components.to_parsed_public_key(rules).map_err(|_| MALFORMED)?))
        })
        .collect()
}

fn elliptic(jwk: &Value) -> Result<(Algorithm, ParsedPublicKey), &'static str> {
    let (algorithm, curve, width): (_, _, usize) = match text(jwk, "crv") {
        Some("P-256") => (Algorithm::Es256, &signature::ECDSA_P256_SHA256_FIXED, 32),
        Some("P-384") => (Algorithm::Es384, &signature::ECDSA_P384_SHA384_FIXED, 48),
        Some("P-521") => (Algorithm::Es512, &signature::ECDSA_P521_SHA512_FIXED, 66),
        _ => return Err("is on an unsupported curve"),
    };
    // The uncompressed form of SEC 1: 4, then both coordinates at full width.
    let mut point = vec![4];
    for coordinate in [number(jwk, "x")?, number(jwk, "y")?] {
        point.extend(std::iter::repeat_n(0, width.checked_sub(coordinate.len()).ok_or(MALFORMED)?));
        point.extend(coordinate);
    }
    Ok((algorithm, ParsedPublicKey::new(curve, point).map_err(|_| MALFORMED)?))
}

fn edwards(jwk: &Value) -> Result<(Algorithm, ParsedPublicKey), &'static str> {
    if text(jwk, "crv") != Some("Ed25519") {
        return Err("is on an unsupported curve");
    }
    let point = text(jwk, "x").and_then(decode_leniently).ok_or(MALFORMED)?;
    Ok((Algorithm::EdDsa, ParsedPublicKey::new(&signature::ED25519, point).map_err(|_| MALFORMED)?))
}

fn text<'a>(jwk: &'a Value, member: &str) -> Option<&'a str> {
    jwk.get(member)?.as_str().filter(|text| !text.is_empty())
}

/// A big-endian number without its leading zeros.
fn number(jwk: &Value, member: &str) -> Result<Vec<u8>, &'static str> {
    let bytes = text(jwk, member).and_then(decode_leniently).ok_or(MALFORMED)?;
    Ok(bytes.into_iter().skip_while(|&byte| byte == 0).collect())
}
