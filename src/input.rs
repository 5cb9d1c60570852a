//! Small readers of bytes and text that every layer needs.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use bytesize::ByteSize;

/// Reads at most `limit` bytes, so that a device or a runaway file cannot fill memory.
pub fn read_bounded(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("it is larger than the limit of {}", ByteSize(limit))));
    }
    Ok(bytes)
}

/// Base64 in either alphabet, with or without padding and line breaks.
pub fn decode_leniently(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &alphabet::URL_SAFE,
        GeneralPurposeConfig::new()
            .with_decode_padding_mode(DecodePaddingMode::RequireNone)
            .with_decode_allow_trailing_bits(true),
    );
    LENIENT.decode(text.replace('+', "-").replace('/', "_").replace(['=', '\r', '\n', ' '], "")).ok()
}

/// Off the workers, for a file that is read while requests wait.
pub async fn read_in_background(path: std::path::PathBuf, limit: u64) -> Result<Vec<u8>, String> {
    let read = move || {
        read_bounded(&path, limit).map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    tokio::task::spawn_blocking(read).await.map_err(|error| error.to_string())?
}
