//! Every way in which a backend might read a path.
//!
//! Backends differ in which rewrites they apply and in what order, and proxies on the way add their
//! own. So the readings are the closure of the path under all of [`REWRITES`].

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::{SmallVec, smallvec};

const MAX_LENGTH: usize = 16 << 10;
/// Bounds the work on a path that was built to have many forms: their number, and their total size.
const MAX_FORMS: usize = 1024;
const MAX_FORM_BYTES: usize = 1 << 20;

/// Decoded paths, without repeats. An ordinary path has one, which is borrowed.
pub type Readings<'a> = SmallVec<[Cow<'a, str>; 1]>;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PathError {
    #[error("the path is longer than the limit of 16 KiB")]
    TooLong,
    #[error("the path does not start with `/`")]
    NotAbsolute,
    #[error("the path has a raw `#`")]
    Fragment,
    #[error("the path has a broken `%` escape")]
    BrokenEscape,
    #[error("the path has a control character")]
    ControlCharacter,
    #[error("the path can be read in more ways than the limit of 1,024 forms and 1 MiB")]
    TooAmbiguous,
}

/// Each returns `None` when it has nothing to change.
const REWRITES: [fn(&str) -> Option<String>; 9] = [
    |path| replace(path, "%2F", "/"),
    |path| replace(path, "%5C", "\\"),
    |path| replace(path, "\\", "/"),
    |path| replace(path, "%3B", ";"),
    |path| replace(path, "%2E", "."),
    drop_parameters,
    drop_host,
    merge_slashes,
    resolve_dots,
];

pub fn readings(target: &str) -> Result<Readings<'_>, PathError> {
    let path = crate::text::split_once(target, b'?').map_or(target, |(path, _query)| path);
    if path.len() > MAX_LENGTH {
        return Err(PathError::TooLong);
    }
    if !path.starts_with('/') {
        return Err(PathError::NotAbsolute);
    }
    if is_ordinary(path) {
        return Ok(smallvec![path.into()]);
    }
    if path.contains('#') {
        return Err(PathError::Fragment);
    }
    let mut readings = Readings::new();
    for form in forms(decode_plain_escapes(path)?)? {
        // Decoding `%25` last keeps it from making a new escape: everything is decoded once.
        let reading = Cow::from(form.replace("%3B", ";").replace("%2E", ".").replace("%25", "%"));
        if !readings.contains(&reading) {
            readings.push(reading);
        }
    }
    Ok(readings)
}

/// What a proxy that decodes nothing routes on, where that differs from a reading for no good reason:
/// no client needs to escape a letter, a digit, `-` or `_`.
pub fn with_needless_escapes(target: &str) -> Option<String> {
    let is_needless = |piece: &str| {
        let byte = piece.get(..2).and_then(|code| u8::from_str_radix(code, 16).ok());
        byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    let (start, escaped) = target.split('?').next()?.split_once('%')?;
    escaped.split('%').any(is_needless).then_some(())?;
    let pieces = escaped.split('%').flat_map(|piece| [if is_needless(piece) { "%25" } else { "%" }, piece]);
    let guarded: String = [start].into_iter().chain(pieces).collect();
    Some(percent_decode_str(&guarded).decode_utf8_lossy().into_owned())
}

/// Whether `path` is `prefix` or lies below it, by whole segments.
pub fn is_under(path: &str, prefix: &str) -> bool {
    path.strip_prefix(prefix.trim_end_matches('/'))
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Decodes a path from the configuration, which must have one meaning only.
pub fn parse_plain(text: &str) -> Result<String, String> {
    match readings(text).map_err(|fault| fault.to_string())?.as_slice() {
        _ if text.contains(['*', '?']) => Err(format!("`{text}` must be a plain path, without `*` or `?`")),
        [path] => Ok(path.to_string()),
        _ => Err(format!("backends read `{text}` in several ways; leave out `//`, `..`, `;` and `%2F`")),
    }
}

fn is_ordinary(path: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'%' | b'\\' | b';' | b'#');
    path.bytes().all(is_plain) && !path.as_bytes().windows(2).any(|pair| matches!(pair, b"//" | b"/."))
}

/// Decodes every escape but those that can change the path's structure, which get capital letters.
fn decode_plain_escapes(path: &str) -> Result<String, PathError> {
    let mut pieces = path.split('%');
    let mut guarded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (code, rest) = piece
            .split_at_checked(2)
            .filter(|(code, _)| code.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .ok_or(PathError::BrokenEscape)?;
        let code = code.to_ascii_uppercase();
        let is_structural = matches!(code.as_str(), "2F" | "5C" | "3B" | "2E" | "25");
        guarded.extend([if is_structural { "%25" } else { "%" }, &code, rest]);
    }
    let decoded = percent_decode_str(&guarded).decode_utf8_lossy();
    if decoded.chars().any(char::is_control) {
        return Err(PathError::ControlCharacter);
    }
    Ok(decoded.into_owned())
}

fn forms(path: String) -> Result<Vec<String>, PathError> {
    let (mut size, mut forms) = (path.len(), vec![path]);
    let mut next = 0;
    while let Some(form) = forms.get(next) {
        for rewritten in REWRITES.map(|rewrite| rewrite(form)).into_iter().flatten() {
            if !forms.contains(&rewritten) {
                size += rewritten.len();
                forms.push(rewritten);
            }
        }
        if forms.len() > MAX_FORMS || size > MAX_FORM_BYTES {
            return Err(PathError::TooAmbiguous);
        }
        next += 1;
    }
    Ok(forms)
}

fn replace(path: &str, from: &str, to: &str) -> Option<String> {
    path.contains(from).then(|| path.replace(from, to))
}

fn drop_parameters(path: &str) -> Option<String> {
    let bare = path.split('/').map(|segment| segment.split_once(';').map_or(segment, |(name, _)| name));
    path.contains(';').then(|| bare.collect::<Vec<_>>().join("/"))
}

/// A backend that gives the target to a URL parser, as `new URL(request.url, base)` does, reads `//x/admin` as `/admin`.
fn drop_host(path: &str) -> Option<String> {
    let host_and_path = path.strip_prefix("//")?.trim_start_matches('/');
    Some(format!("/{}", host_and_path.split_once('/').unwrap_or_default().1))
}

fn merge_slashes(path: &str) -> Option<String> {
    let mut previous = None;
    let is_new = move |&letter: &char| previous.replace(letter) != Some('/') || letter != '/';
    path.contains("//").then(|| path.chars().filter(is_new).collect())
}

/// RFC 3986, section 5.2.4.
pub fn resolve_dots(path: &str) -> Option<String> {
    let is_dots = |segment: &str| matches!(segment, "." | "..");
    if !path.split('/').any(is_dots) {
        return None;
    }
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.rsplit('/').next().is_some_and(is_dots) {
        kept.push("");
    }
    Some(format!("/{}", kept.join("/")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads_as(target: &str, reading: &str) -> bool {
        readings(target).unwrap().iter().any(|found| found == reading)
    }

    #[test]
    fn ordinary_paths_have_one_reading() {
        assert!(matches!(readings("/a/b.c?d=/../e#f").unwrap().as_slice(), [Cow::Borrowed("/a/b.c")]));
        for (target, reading) in [
            ("/caf%C3%a9", "/café"),
            ("/.well-known/x", "/.well-known/x"),
            ("/a%2eb", "/a.b"),
            ("/%252e%252e/a", "/%2e%2e/a"),
            ("/%25%32%45", "/%2E"),
            ("/a%3Fb%23c", "/a?b#c"),
        ] {
            assert_eq!(readings(target).unwrap().as_slice(), [reading], "{target}");
        }
    }

    #[test]
    fn disguises_are_seen_through() {
        for target in [
            "//admin",
            "//public/admin",
            "/\\public/admin",
            "/%61dmin",
            "/admin;x=1",
            "/./admin",
            "/../admin",
            "/public/../admin",
            "/public/%2e%2E/admin",
            "/public/..;/admin",
            "/public/..%3b/admin",
            "/public/..%2fadmin",
            "/public\\..\\admin",
            "/public%5c..%5cadmin",
            "/public//../admin",
            "/public/;x/../admin",
            "/;/admin",
        ] {
            assert!(reads_as(target, "/admin"), "{target}");
        }
    }

    #[test]
    fn rewrites_apply_in_every_order() {
        // Tomcat drops raw parameters and then decodes; other servers resolve only raw dots.
        assert!(reads_as("/public/..;/admin/..%3B/public", "/admin/..;/public"));
        assert!(reads_as("/public/../admin/%2e%2e/public", "/admin/../public"));
        assert!(reads_as("//admin//../x", "/admin/x"));
    }

    #[test]
    fn malformed_paths_are_refused() {
        for (target, error) in [
            ("", PathError::NotAbsolute),
            ("*", PathError::NotAbsolute),
            ("http://a/b", PathError::NotAbsolute),
            ("/a#b", PathError::Fragment),
            ("/a%", PathError::BrokenEscape),
            ("/a%+1", PathError::BrokenEscape),
            ("/a%1é", PathError::BrokenEscape),
            ("/a%00", PathError::ControlCharacter),
            ("/a\t", PathError::ControlCharacter),
            ("/a%7f", PathError::ControlCharacter),
            ("/a%C2%85", PathError::ControlCharacter),
        ] {
            assert_eq!(readings(target), Err(error), "{target}");
        }
    }

    #[test]
    fn limits_hold() {
        assert!(readings(&format!("{}?{}", "/a".repeat(8192), "q".repeat(20_000))).is_ok());
        assert_eq!(readings(&"/a".repeat(8193)), Err(PathError::TooLong));
        let tangled = "/a;b%2F..%5C/%2e%2e\\c//..%3Bd/e/../f".repeat(400);
        assert_eq!(readings(&tangled), Err(PathError::TooAmbiguous));
    }

    #[test]
    fn a_url_parser_never_finds_a_reading_that_we_lack() {
        let pieces = ["/", "/", "/", "a", "b", ".", "..", "%2e%2e", "%2F", "\\", "%5c", ";", ";x", "%61"];
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..3000 {
            let tail: String = (0..random.usize(..9)).map(|_| random.choice(pieces).unwrap()).collect();
            let target = format!("/{tail}");
            let found = readings(&target).unwrap();
            let parsed = url::Url::parse(&format!("http://host{target}")).unwrap();
            let relative = parsed.join(&target).ok();
            for spelling in
                [target.as_str(), parsed.path()].into_iter().chain(relative.as_ref().map(url::Url::path))
            {
                let decoded = percent_decode_str(spelling).decode_utf8().unwrap();
                assert!(found.contains(&decoded), "{target} lacks {decoded}: {found:?}");
            }
            assert!(found.iter().all(|reading| reading.starts_with('/')), "{target}");
        }
    }
}
