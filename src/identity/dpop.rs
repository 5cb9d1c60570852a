//! A DPoP proof (RFC 9449, section 4.3).

use std::sync::OnceLock;
use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use super::fingerprint;
use crate::clock::since_epoch;
use crate::jwt::{Claims, Decoded, PublicKey, whole_seconds};
use crate::request::{Request, path, split_url};

pub const PROOF_HEADER: &str = "dpop";
/// In seconds, on either side of `iat`.
const WINDOW: u64 = 60;
const MAX_LENGTH: usize = 8 << 10;

/// A proof that is good, unless it has been used before.
pub struct Proof {
    /// Digests of the key with the `jti`, and of the key alone.
    pub(super) id: u64,
    pub(super) key: u64,
    /// The last second in which it is good.
    pub(super) ends_at: u64,
}

/// `parsed` keeps the key with this thumbprint for the token's next request.
pub(super) fn check(
    request: &Request<'_>,
    token: &str,
    (thumbprint, parsed): (&str, &OnceLock<PublicKey>),
    now: SystemTime,
) -> Result<Proof, &'static str> {
    let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
    let mut lines = request.headers.all(PROOF_HEADER);
    let text = lines.next().ok_or("the request has no `DPoP` header")?;
    require(lines.next().is_none() && !text.contains(','), "the request has more than one `DPoP` header")?;
    require(text.len() <= MAX_LENGTH, "it is larger than the limit of 8 KiB")?;
    let unreadable = |_| "it is not a signed JWT with a supported `alg`";
    let decoded = Decoded::new(text.trim_ascii()).map_err(unreadable)?;
    let proof = decoded.parse().map_err(unreadable)?;
    let is_its_type = |typ: &str| typ.to_ascii_lowercase().trim_start_matches("application/") == "dpop+jwt";
    require(proof.header("typ").is_some_and(is_its_type), "its `typ` is not `dpop+jwt`")?;
    let jwk = required_members(&proof.embedded_key().ok_or("it has no `jwk`")?)?;
    require(digest(&jwk.to_string()) == thumbprint, "its `jwk` is not the key that the token is bound to")?;

    let claim = |name: &str| proof.payload.claims.get(name)?.as_str().filter(|text| !text.is_empty());
    let jti = claim("jti").ok_or("it has no `jti`")?;
    require(claim("htm") == Some(request.method), "its `htm` is not the request's method")?;
    let claimed =
        claim("htu").filter(|url| url.get(..8).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https://")));
    let claimed = claimed.and_then(split_url).map(|(authority, target)| normalize(authority, &target));
    require(
        claimed == Some(normalize(request.authority, request.target)),
        "its `htu` is not `https://` with the request's host and path",
    )?;
    require(claim("ath") == Some(&digest(token)), "its `ath` is not the digest of the token")?;
    let (issued_at, now) = (
        proof.payload.claims.get("iat").and_then(whole_seconds).ok_or("it has no `iat`")?,
        since_epoch(now).as_secs(),
    );
    require(issued_at.abs_diff(now) <= WINDOW, "its `iat` is more than a minute from now")?;

    let key = match parsed.get() {
        Some(key) => key,
        None => PublicKey::parse(&jwk)
            .map(|key| parsed.get_or_init(|| key))
            .map_err(|_| "its `jwk` is not a usable key")?,
    };
    // A public key has no verifier for a symmetric `alg`.
    require(key.has_signed(&proof), "its signature is not by its `jwk`")?;
    let short = |text: &str| fingerprint(text).first_chunk().copied().map_or(0, u64::from_le_bytes);
    Ok(Proof {
        id: short(&format!("{thumbprint} {jti}")),
        key: short(thumbprint),
        ends_at: issued_at + WINDOW,
    })
}

/// Those of RFC 7638, in its order.
fn required_members(jwk: &Claims) -> Result<Value, &'static str> {
    if ["d", "p", "q", "dp", "dq", "qi", "oth", "k", "priv"].iter().any(|secret| jwk.contains_key(*secret)) {
        return Err("its `jwk` holds a private key");
    }
    let names: &[&str] = match jwk.get("kty").and_then(Value::as_str) {
        Some("EC") => &["crv", "kty", "x", "y"],
        Some("OKP") => &["crv", "kty", "x"],
        Some("RSA") => &["e", "kty", "n"],
        _ => return Err("its `jwk` is of an unsupported type"),
    };
    names
        .iter()
        .map(|&name| Some((name, jwk.get(name)?.as_str()?)))
        .collect::<Option<_>>()
        .ok_or("its `jwk` lacks a member")
}

fn digest(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(fingerprint(text))
}

/// RFC 3986, sections 6.2.2 and 6.2.3. A URL parser would also take `\` for `/`, and drop white space.
fn normalize(authority: &str, target: &str) -> (String, String) {
    let host = authority.strip_suffix(":443").or(authority.strip_suffix(':')).unwrap_or(authority);
    let mut pieces = target.split(['?', '#']).next().unwrap_or_default().split('%');
    let mut path = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escape =
            piece.split_at_checked(2).filter(|(code, _)| code.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match escape.and_then(|(code, rest)| Some((u8::from_str_radix(code, 16).ok()?, rest))) {
            Some((byte, rest)) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                path += &format!("{}{rest}", char::from(byte))
            }
            Some((byte, rest)) => path += &format!("%{byte:02X}{rest}"),
            None => path += &format!("%25{piece}"),
        }
    }
    (host.to_ascii_lowercase(), path::resolve_dots(&path).unwrap_or(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_spellings_of_rfc_3986_are_the_same_address() {
        for (authority, target) in [("A.test:443", "/a/%7e%2f?q"), ("a.test:", "/b/../a/./~%2F#f")] {
            assert_eq!(normalize(authority, target), ("a.test".into(), "/a/~%2F".into()));
        }
        for (authority, target) in [
            ("a.test:8443", "/a/~%2F"),
            ("a.test", "/a/~/"),
            ("a.test", "/A/~%2F"),
            ("a.test", "/a\\~%2F"),
            ("a.test", "/a/~%%32F"),
        ] {
            assert_ne!(normalize(authority, target), ("a.test".into(), "/a/~%2F".into()));
        }
    }

    #[test]
    fn the_key_of_rfc_9449_has_its_thumbprint() {
        let jwk = serde_json::json!({"kty": "EC", "x": "l8tFrhx-34tV3hRICRDY9zCkDlpBhF42UQUfWVAWBFs", "y": "9VE4jf_Ok_o64zbTTlcuNJajHmt6v9TDVrU0CdvGRDA", "crv": "P-256"});
        let members = required_members(jwk.as_object().unwrap()).unwrap();
        assert_eq!(digest(&members.to_string()), "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I");
    }
}
