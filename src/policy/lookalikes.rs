//! Warnings for paths that load, but do not match what their writer most likely meant.

use std::sync::LazyLock;

use regex::Regex;

use crate::config::{Checker, KeyPath};

/// Each is a regular expression for the mistake, what the text really means here, and what to write instead.
const MISTAKES: [(&str, &str, &str); 6] = [
    (
        r"(?:^|[^\\$])(\{\+?[A-Za-z_][\w-]*(?:\}|[:=*?+.][^,]*\}))",
        "is not a placeholder: braces list choices, so it stands only for the text inside them",
        "write `*` for any one segment",
    ),
    (
        r"/(:[A-Za-z_]\w*|<[\w:]+>)",
        "is not a placeholder, and matches only that exact text",
        "write `*` for any one segment",
    ),
    (
        r"(?:^|[^*])/(\.[*+])(?:/|\$?$)",
        "is not a regular expression here, and matches only names that start with a dot",
        r"write `**` for everything below, or `\.*` if you do mean those names",
    ),
    (
        r"(\\[dw]|\][+{]|\([^)]*(?:\||\.[*+])[^)]*\)|[^\\]\$$)",
        "looks like part of a regular expression, but patterns are globs",
        "write `*` for any one segment, `**` for any number, and `{a,b}` for a choice",
    ),
    (r"[^\\](\?[\w-]+=)", "looks like a query, but paths are matched without theirs", "leave the query out"),
    // Text that was copied from a file's name on macOS has an accent apart from its letter, and few URLs do.
    (
        r"(.[\u{300}-\u{36F}\u{3099}\u{309A}])",
        "has a combining accent (NFD), so it misses the usual spelling",
        "type it again",
    ),
];

pub fn check_pattern(text: &str, at: &KeyPath, checker: &mut Checker) {
    if let Some((part, meaning, mend)) = find(text) {
        checker.warn(at, format!("in `{text}`, `{part}` {meaning}; {mend}"));
    }
}

/// For the path of a route or a resource, in which nothing is special.
pub fn check_plain_path(text: &str, at: &KeyPath, checker: &mut Checker) {
    match find(text) {
        Some((part, ..)) if part.is_ascii() => checker.warn(
            at,
            format!(
                "`{text}` is a plain path, so `{part}` matches only that exact text; end the path before it"
            ),
        ),
        _ => check_pattern(text, at, checker),
    }
}

fn find(text: &str) -> Option<(&str, &'static str, &'static str)> {
    static PATTERNS: LazyLock<[Option<Regex>; MISTAKES.len()]> = LazyLock::new(|| {
        MISTAKES.map(|(pattern, ..)| Regex::new(&pattern.replace(r"\w", "[[:word:]]")).ok())
    });
    // Most paths have nothing to look at, and a large file has many.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/*-_".contains(&byte);
    if text.bytes().all(is_plain) {
        return None;
    }
    PATTERNS.iter().zip(MISTAKES).find_map(|(pattern, (_, meaning, mend))| {
        Some((pattern.as_ref()?.captures(text)?.get(1)?.as_str(), meaning, mend))
    })
}

#[cfg(test)]
mod tests {
    use super::find;

    #[test]
    fn other_tools_spellings_are_found() {
        for (text, part) in [
            ("/users/{id}/keys", "{id}"),
            ("/files/{name}.json", "{name}"),
            ("/users/{id:[0-9]+}", "{id:[0-9]+}"),
            ("/{proxy+}", "{proxy+}"),
            ("/users/:id", ":id"),
            ("/users/<int:id>", "<int:id>"),
            ("/api/.*", ".*"),
            ("/.+/admin", ".+"),
            ("/api/(v1|v2)/**", "(v1|v2)"),
            ("/api(/.*)?", "(/.*)"),
            (r"/users/\d+", r"\d"),
            ("/users/[^/]+", "]+"),
            ("/admin$", "n$"),
            ("/search?debug=*", "?debug="),
            ("/cafe\u{301}", "e\u{301}"),
        ] {
            assert_eq!(find(text).map(|found| found.0), Some(part), "{text}");
        }
    }

    #[test]
    fn ordinary_globs_are_left_alone() {
        for text in [
            "/{docs,api/{v1,v2}}",
            "/{a.js,b.js}",
            "/.git/**",
            "/**/.*",
            r"/files/\.*",
            "/index.*",
            "/v1/orders:cancel",
            "/v?/[a-c]*",
            "/$metadata",
            r"/\{id\}",
            "/wiki/Rust_(language)",
            "/café",
        ] {
            assert_eq!(find(text), None, "{text}");
        }
    }
}
