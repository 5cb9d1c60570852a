//! SHA-256, by which tokens and other secrets are looked up without being kept.

use aws_lc_rs::digest::{SHA256, digest};

pub type Fingerprint = [u8; 32];

pub fn fingerprint(text: &str) -> Fingerprint {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(digest(&SHA256, text.as_bytes()).as_ref());
    bytes
}
