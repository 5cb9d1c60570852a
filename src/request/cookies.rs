//! The Cookie header. Envoy joins HTTP/1.1 Cookie lines with a comma, and values hold commas too.

use super::is_token_byte;

pub struct Cookie<'a> {
    pub name: &'a str,
    pub value: &'a str,
    /// The pair as it was sent.
    text: &'a str,
    /// What stood between the pair before and this one. Empty for the first of a line.
    separator: &'a str,
}

/// Splits at every `;`, and at each `,` that `name=` follows directly. Such a comma may also be part of a value,
/// so splitting there only serves to find a cookie, and `without` puts the comma back.
pub fn parse(header: &str) -> impl Iterator<Item = Cookie<'_>> {
    let pairs = header.split(';').flat_map(|piece| {
        let mut rest = Some(piece.trim_matches([' ', '\t']));
        std::iter::from_fn(move || {
            let (text, tail) = split_joined(rest?);
            rest = tail;
            Some(text)
        })
    });
    let mut previous_end = None;
    pairs.filter(|text| !text.is_empty()).map(move |text| {
        let start = text.as_ptr().addr() - header.as_ptr().addr();
        let separator = previous_end.replace(start + text.len()).and_then(|end| header.get(end..start));
        let (name, value) = text.split_once('=').unwrap_or(("", text));
        let value = value.trim_ascii();
        let unquoted = value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
        Cookie {
            name: name.trim_ascii(),
            value: unquoted.unwrap_or(value),
            text,
            separator: separator.unwrap_or_default(),
        }
    })
}

fn split_joined(piece: &str) -> (&str, Option<&str>) {
    let starts_cookie = |tail: &str| {
        let name_length = tail.bytes().take_while(|&byte| is_token_byte(byte)).count();
        name_length > 0 && tail.as_bytes().get(name_length) == Some(&b'=')
    };
    piece
        .match_indices(',')
        .filter_map(|(comma, _)| Some((piece.get(..comma)?, piece.get(comma + 1..)?)))
        .find(|(_, tail)| starts_cookie(tail))
        .map_or((piece, None), |(text, tail)| (text, Some(tail)))
}

/// One Cookie header with all but the cookies that `remove` picks, each as it was sent.
pub fn without<'a>(
    cookies: impl Iterator<Item = Cookie<'a>>,
    remove: impl Fn(&Cookie<'_>) -> bool,
) -> String {
    let mut header = String::new();
    let mut previous_is_kept = false;
    for cookie in cookies {
        let is_kept = !remove(&cookie);
        if is_kept {
            if !header.is_empty() {
                header.push_str(if previous_is_kept && !cookie.separator.is_empty() {
                    cookie.separator
                } else {
                    "; "
                });
            }
            header.push_str(cookie.text);
        }
        previous_is_kept = is_kept;
    }
    header
}

#[cfg(test)]
mod tests {
    use super::{parse, without};

    fn without_token(header: &str) -> String {
        without(parse(header), |cookie| cookie.name == "token")
    }

    #[test]
    fn only_the_named_cookie_goes() {
        for (header, rest) in [
            ("a=1; token=T; b=2", "a=1; b=2"),
            ("a=1,token=T,b=2", "a=1; b=2"),
            ("view=list,sort=name;token=T", "view=list,sort=name"),
            ("a=YQ==,b=2;c=3;  d=4; token=T", "a=YQ==,b=2;c=3;  d=4"),
            ("list=x,y; token=T; flag", "list=x,y; flag"),
            ("consent=ads=0,stats=1,token=T", "consent=ads=0,stats=1"),
            (r#"json={"a":1,"b":2}; token="T""#, r#"json={"a":1,"b":2}"#),
            ("mytoken=1; Token=2; token=T", "mytoken=1; Token=2"),
            ("token=T", ""),
        ] {
            assert_eq!(without_token(header), rest, "{header}");
            assert!(parse(header).any(|cookie| (cookie.name, cookie.value) == ("token", "T")), "{header}");
        }
    }

    #[test]
    fn generated_headers_parse_back_to_their_cookies() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut pick = |options: &[&'static str]| random.choice(options).copied().unwrap();
            let (mut header, mut sent) = (String::new(), Vec::new());
            for _ in 0..5 {
                let pair =
                    (pick(&["a", "b.c", "token", "__Host-x"]), pick(&["", "1", "x,y", "YQ==", "é", "a b"]));
                header += &format!("{}={}{}", pair.0, pair.1, pick(&["; ", ";", ","]));
                sent.push(pair);
            }
            let header = header.trim_end_matches(',');
            assert_eq!(parse(header).map(|cookie| (cookie.name, cookie.value)).collect::<Vec<_>>(), sent);
            if sent.iter().all(|(name, _)| *name != "token") {
                assert_eq!(without_token(&format!("token=T; {header}")), header.trim_end_matches([';', ' ']));
            }
            sent.retain(|(name, _)| *name != "token");
            let rest = without_token(header);
            assert_eq!(parse(&rest).map(|cookie| (cookie.name, cookie.value)).collect::<Vec<_>>(), sent);
        }
    }

    #[test]
    fn a_removed_cookie_never_comes_back_out_of_rubbish() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let pieces = ["token", "=", ",", ";", " ", "\"", "a", "é", "\t"];
            let header: String = (0..random.usize(..14)).map(|_| random.choice(pieces).unwrap()).collect();
            assert!(parse(&without_token(&header)).all(|cookie| cookie.name != "token"), "{header}");
        }
    }
}
