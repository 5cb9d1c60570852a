//! Bytes to text, for files as editors save them.

/// Text that could not be decoded or parsed.
#[derive(Debug)]
pub struct SyntaxError {
    pub line: usize,
    pub message: String,
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, SyntaxError> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => utf8(bytes)?.to_owned(),
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    // The YAML scanner takes a NUL for the end of the file, which would drop the policies after it.
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => Err(SyntaxError {
            line: index + 1,
            message: "the file has a NUL byte; save it as UTF-8, or as UTF-16 with a byte-order mark".into(),
        }),
        None => Ok(text),
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, SyntaxError> {
    str::from_utf8(bytes).map_err(|error| SyntaxError {
        line: 1 + bytes.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n').count(),
        message: "this line is not valid UTF-8; save the file as UTF-8".into(),
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, SyntaxError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd_byte.is_empty()).ok_or_else(|| SyntaxError {
        line: 1,
        message: "the file starts like UTF-16 but is not; save it as UTF-8".into(),
    })
}
