//! The signature algorithms.

use serde::Deserialize;

/// A JWS algorithm (RFC 7518, RFC 8037). `none` is not one.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[serde(rename_all = "UPPERCASE")]
pub enum Algorithm {
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    Es512,
    // RFC 9864 gives EdDSA on Ed25519 a name of its own.
    #[serde(rename = "EdDSA", alias = "Ed25519")]
    EdDsa,
    Hs256,
    Hs384,
    Hs512,
}
