//! The Host header, reduced to the name that picks a binding.

use std::borrow::Cow;
use std::net::Ipv6Addr;

const MAX_LENGTH: usize = 253;

/// Lower-cases and drops the port and a trailing dot. What is no host name at all, such as
/// `user@host` or `host..`, is `None`: it must not slip past its own binding to a wildcard.
pub fn normalize(authority: &str) -> Option<Cow<'_, str>> {
    if is_plain(authority) {
        return Some(authority.into());
    }
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    if let Some(literal) = host.strip_prefix('[') {
        let address: Ipv6Addr = literal.strip_suffix(']')?.parse().ok()?;
        return Some(format!("[{address}]").into());
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    if name.len() > MAX_LENGTH || !name.split('.').all(is_label) {
        return None;
    }
    let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
    Some(if has_capitals { name.to_ascii_lowercase().into() } else { name.into() })
}

/// Whether there is nothing to change or to refuse, as with most hosts.
fn is_plain(name: &str) -> bool {
    let mut last = b'.';
    let fits = |byte: u8| match std::mem::replace(&mut last, byte) {
        b'.' if byte == b'.' => false,
        _ => matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'),
    };
    name.len() <= MAX_LENGTH && name.bytes().all(fits) && last != b'.'
}

#[cfg(test)]
mod tests {
    use super::normalize;

    #[test]
    fn spellings_of_one_host_agree() {
        for authority in ["app.example.com", "APP.example.com:8443", "app.example.com.", "app.example.com.:"]
        {
            assert_eq!(normalize(authority).as_deref(), Some("app.example.com"), "{authority}");
        }
        assert_eq!(normalize("[0:0::1]:80").as_deref(), Some("[::1]"));
        assert_eq!(normalize("[::1]").as_deref(), Some("[::1]"));
    }

    #[test]
    fn a_random_host_is_read_alike_with_and_without_a_port() {
        let mut random = fastrand::Rng::with_seed(16);
        for _ in 0..5000 {
            let length = if random.u8(..20) == 0 { random.usize(250..256) } else { random.usize(..6) };
            let letters = if length > 6 { "a" } else { "aZ9-_..@é" };
            let host: String =
                (0..length).filter_map(|_| random.choice(Vec::from_iter(letters.chars()))).collect();
            assert_eq!(normalize(&host), normalize(&format!("{host}:80")), "{host}");
        }
    }

    #[test]
    fn what_is_not_a_host_has_no_name() {
        for authority in
            ["", ".", "a..b", "a.b..", "u@a.b", "a.b:x", "a.b:1:2", "a.b/c", "a b", "a,b", "[x]", "é.b"]
        {
            assert_eq!(normalize(authority), None, "{authority}");
        }
    }
}
