//! The scheme in front of a token. The gate, the admin API and the backend library all read it here.

use http::HeaderMap;
use http::header::AUTHORIZATION;

pub const BEARER: &str = "bearer ";
pub const DPOP: &str = "dpop ";

/// `None` unless there is exactly one Authorization header, and it holds a bearer token.
pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let only = values.next().filter(|_| values.next().is_none())?;
    after_prefix(only.to_str().ok()?.trim_ascii(), BEARER)
}

/// The prefix matches in any case, and any run of blanks stands for the space at its end, as lenient backends read it.
pub fn after_prefix<'a>(value: &'a str, prefix: &str) -> Option<&'a str> {
    let word = prefix.trim_ascii_end();
    let (head, rest) = value.split_at_checked(word.len())?;
    let is_separated = word.len() == prefix.len() || matches!(rest.as_bytes(), [b' ' | b'\t', ..]);
    (crate::text::is_same_name(head, word) && is_separated).then(|| rest.trim_ascii_start())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_bearer_header_gives_a_token() {
        for (lines, expected) in [
            (&["Bearer a"][..], Some("a")),
            (&["bEARER \t a "], Some("a")),
            (&["Bearera"], None),
            (&["Bearer"], None),
            (&["Basic a"], None),
            (&["Bearer a", "Bearer b"], None),
            (&[], None),
        ] {
            let headers: HeaderMap =
                lines.iter().map(|line| (AUTHORIZATION, line.parse().unwrap())).collect();
            assert_eq!(bearer_token(&headers), expected, "{lines:?}");
        }
    }
}
