//! Our verifier against two that share no parsing with it, over every algorithm and over damaged tokens.
//!
//! Neither of them has ES512, so for that one the expected verdict is the only judge.

use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{DecodingKey, EncodingKey, Validation};
use jwt_simple::prelude::{
    self as simple, ECDSAP256PublicKeyLike, ECDSAP384PublicKeyLike, EdDSAPublicKeyLike, MACLike,
    NoCustomClaims, RSAPublicKeyLike, VerificationOptions,
};
use serde_json::{Value, json};

use super::{Decoded, KeySet, Validity};

const SECRET: &[u8; 64] = &[7; 64];

type Judge = Box<dyn Fn(&str) -> bool>;
type Sign = Box<dyn Fn(&[u8]) -> String>;

struct Trial {
    algorithm: &'static str,
    keys: KeySet,
    /// Returns the signature in base64.
    sign: Sign,
    judges: Vec<(&'static str, Judge)>,
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn key_set(jwk: &Value) -> KeySet {
    KeySet::parse(json!({"keys": [jwk]}).to_string().as_bytes()).unwrap().0
}

macro_rules! by_jwt_simple {
    ($key:expr) => {{
        let key = $key;
        Box::new(move |token: &str| {
            let options = VerificationOptions {
                allowed_audiences: Some(["app".to_owned()].into()),
                time_tolerance: Some(simple::Duration::from_secs(0)),
                ..VerificationOptions::default()
            };
            key.verify_token::<NoCustomClaims>(token, Some(options)).is_ok()
        }) as Judge
    }};
}

/// `jwk` is `None` for a shared secret.
fn trial(algorithm: &'static str, private: EncodingKey, jwk: Option<Value>, jwt_simple: Judge) -> Trial {
    let name: jsonwebtoken::Algorithm = algorithm.parse().unwrap();
    let public = jwk.clone().map_or(DecodingKey::from_secret(SECRET).unwrap(), |jwk| {
        DecodingKey::from_jwk(&serde_json::from_value(jwk).unwrap()).unwrap()
    });
    let mut rules = Validation::new(name);
    rules.set_audience(&["app"]);
    rules.set_required_spec_claims(&["exp", "aud"]);
    (rules.leeway, rules.validate_nbf) = (0, true);
    let jsonwebtoken =
        Box::new(move |token: &str| jsonwebtoken::decode::<Value>(token, &public, &rules).is_ok());
    Trial {
        algorithm,
        keys: jwk.as_ref().map_or(KeySet::from_secret(SECRET), key_set),
        sign: Box::new(move |text| jsonwebtoken::crypto::sign(text, &private, name).unwrap()),
        judges: vec![("jsonwebtoken", jsonwebtoken), ("jwt-simple", jwt_simple)],
    }
}

fn elliptic(curve: &str, kind: &'static lc::EcdsaSigningAlgorithm) -> (lc::EcdsaKeyPair, Value) {
    let pair = lc::EcdsaKeyPair::generate(kind).unwrap();
    let point = pair.public_key().as_ref();
    let (x, y) = point[1..].split_at(point.len() / 2);
    let jwk = json!({"kty": "EC", "crv": curve, "x": base64(x), "y": base64(y)});
    (pair, jwk)
}

fn trials() -> Vec<Trial> {
    let rsa = lc::RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
    let n = rsa.public_key().modulus().big_endian_without_leading_zero().to_vec();
    let pkcs8 = rsa.as_der().unwrap();
    // The PKCS#1 key follows a header of fixed length.
    let pkcs1 = &pkcs8.as_ref()[26..];
    macro_rules! rsa {
        ($algorithm:literal, $public:ident) => {{
            let jwk = json!({"kty": "RSA", "n": base64(&n), "e": "AQAB"});
            let judge = by_jwt_simple!(simple::$public::from_components(&n, &[1, 0, 1]).unwrap());
            trial($algorithm, EncodingKey::from_rsa_der(pkcs1), Some(jwk), judge)
        }};
    }
    macro_rules! ecdsa {
        ($algorithm:literal, $curve:literal, $kind:ident, $public:ident) => {{
            let (pair, jwk) = elliptic($curve, &lc::$kind);
            let judge = by_jwt_simple!(simple::$public::from_bytes(pair.public_key().as_ref()).unwrap());
            trial($algorithm, EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref()), Some(jwk), judge)
        }};
    }
    let hmac = |algorithm, judge| trial(algorithm, EncodingKey::from_secret(SECRET).unwrap(), None, judge);
    let edwards = lc::Ed25519KeyPair::generate().unwrap();
    let (p521, p521_jwk) = elliptic("P-521", &lc::ECDSA_P521_SHA512_FIXED_SIGNING);
    vec![
        rsa!("RS256", RS256PublicKey),
        rsa!("RS384", RS384PublicKey),
        rsa!("RS512", RS512PublicKey),
        rsa!("PS256", PS256PublicKey),
        rsa!("PS384", PS384PublicKey),
        rsa!("PS512", PS512PublicKey),
        ecdsa!("ES256", "P-256", ECDSA_P256_SHA256_FIXED_SIGNING, ES256PublicKey),
        ecdsa!("ES384", "P-384", ECDSA_P384_SHA384_FIXED_SIGNING, ES384PublicKey),
        hmac("HS256", by_jwt_simple!(simple::HS256Key::from_bytes(SECRET))),
        hmac("HS384", by_jwt_simple!(simple::HS384Key::from_bytes(SECRET))),
        hmac("HS512", by_jwt_simple!(simple::HS512Key::from_bytes(SECRET))),
        trial(
            "EdDSA",
            EncodingKey::from_ed_der(edwards.to_pkcs8v1().unwrap().as_ref()),
            Some(json!({"kty": "OKP", "crv": "Ed25519", "x": base64(edwards.public_key())})),
            by_jwt_simple!(simple::Ed25519PublicKey::from_bytes(edwards.public_key().as_ref()).unwrap()),
        ),
        Trial {
            algorithm: "ES512",
            keys: key_set(&p521_jwk),
            sign: Box::new(move |text| base64(p521.sign(&SystemRandom::new(), text).unwrap())),
            judges: Vec::new(),
        },
    ]
}

impl Trial {
    fn token(&self, algorithm: &str, claims: &Value) -> String {
        let text =
            format!("{}.{}", base64(json!({"alg": algorithm}).to_string()), base64(claims.to_string()));
        format!("{text}.{}", (self.sign)(text.as_bytes()))
    }

    fn we_accept(&self, token: &str) -> bool {
        let Ok(decoded) = Decoded::new(token) else { return false };
        let Ok(token) = decoded.parse() else { return false };
        let validity = Validity::read(&token.payload.claims, token.payload.claims.get("aud"));
        self.keys.verify(&token).is_ok()
            && validity
                .and_then(|validity| validity.check(&["app".into()], crate::clock::now(), Duration::ZERO))
                .is_ok()
    }

    #[track_caller]
    fn expect(&self, token: &str, is_good: bool) {
        assert_eq!(self.we_accept(token), is_good, "ours, on {} {token}", self.algorithm);
        for (name, accepts) in &self.judges {
            assert_eq!(accepts(token), is_good, "{name}, on {} {token}", self.algorithm);
        }
    }
}

/// The caller leaves out results with `=`, since we take padding on purpose and the judges do not.
fn damage(token: &str, random: &mut fastrand::Rng) -> String {
    let (mut bytes, letter) = (token.as_bytes().to_vec(), *random.choice(b"AQgw09-_+/. \0").unwrap());
    // The ends of the three parts are where lenient base64 goes wrong.
    let ends: Vec<usize> = token.match_indices('.').map(|(dot, _)| dot).chain([token.len()]).collect();
    let index = if random.bool() { random.usize(..token.len()) } else { random.choice(ends).unwrap() - 1 };
    match random.u8(..5) {
        0 => bytes[index] = letter,
        1 => bytes[index] ^= 1 << random.u8(..5),
        2 => bytes.insert(index + 1, letter),
        3 => drop(bytes.remove(index)),
        _ => bytes.truncate(index),
    }
    String::from_utf8(bytes).unwrap()
}

#[test]
fn three_verifiers_agree() {
    let (trials, mut random) = (trials(), fastrand::Rng::with_seed(7515));
    let now = crate::clock::since_epoch(crate::clock::now()).as_secs();
    let good = json!({"sub": "alice", "aud": "app", "exp": now + 3600});
    for trial in &trials {
        for (name, value, is_good) in [
            ("sub", json!("Zoë \u{1F600}"), true),
            ("aud", json!(["other", "app"]), true),
            ("nbf", json!(now - 60), true),
            ("aud", json!("other"), false),
            ("aud", json!([]), false),
            ("exp", json!(now - 60), false),
            ("exp", json!("never"), false),
            ("nbf", json!(now + 3600), false),
        ] {
            let mut claims = good.clone();
            claims[name] = value;
            trial.expect(&trial.token(trial.algorithm, &claims), is_good);
        }
        let others = trials.iter().map(|other| other.algorithm).filter(|other| *other != trial.algorithm);
        for claimed in others.chain(["none", &trial.algorithm.to_lowercase()]) {
            trial.expect(&trial.token(claimed, &good), false);
        }
        let token = trial.token(trial.algorithm, &good);
        for damaged in (0..40)
            .map(|_| damage(&token, &mut random))
            .filter(|damaged| *damaged != token && !damaged.contains('='))
        {
            trial.expect(&damaged, false);
        }
    }
}
