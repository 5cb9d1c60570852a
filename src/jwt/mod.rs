//! JSON Web Tokens and their keys. Both the server and the [`backend`](crate::backend) library verify with this.

mod algorithm;
#[cfg(test)]
mod differential_tests;
mod json;
mod key_source;
mod key_store;
mod keys;
mod payload;
mod pem_keys;
mod published;
mod token;
mod validity;

pub use algorithm::Algorithm;
pub use json::{Json, Object, parse_object, scalar_text, whole_seconds};
pub use key_source::{Discovery, KeySource, Location, ProviderClient};
pub use key_store::KeyStore;
pub use keys::{KeySet, PublicKey, is_symmetric};
pub use payload::{BorrowedClaims, BorrowedValue, Packed, Payload};
pub use published::PublishedKeys;
pub use token::{Decoded, Unverified, check_length, claimed_issuer, looks_like_jwt};
pub use validity::{Validity, is_logout_token};

pub type Claims = serde_json::Map<String, serde_json::Value>;

/// The `typ` of the tokens that we mint for backends.
pub const DEFAULT_TOKEN_TYPE: &str = "gateway_access";
