//! Small steps on text that each request takes many times.
//!
//! Between two requests, Envoy pushes our code out of the processor's caches. What a step costs there depends on how
//! much code it has, so these exist once and are not copied into their callers.

/// Whether two header names are the same, in any letter case.
pub fn is_same_name(name: &str, other: &str) -> bool {
    name.len() == other.len() && has_same_letters(name, other)
}

#[inline(never)]
fn has_same_letters(name: &str, other: &str) -> bool {
    name.eq_ignore_ascii_case(other)
}

/// `str::split_once` for an ASCII separator.
#[cfg(feature = "server")]
#[inline(never)]
pub fn split_once(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = memchr::memchr(separator, text.as_bytes())?;
    text.get(..at).zip(text.get(at + 1..))
}

/// `str::split` for an ASCII separator.
#[cfg(feature = "server")]
pub fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || match split_once(rest?, separator) {
        Some((piece, after)) => {
            rest = Some(after);
            Some(piece)
        }
        None => rest.take(),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn random_text_is_split_as_the_standard_library_splits_it() {
        let mut random = fastrand::Rng::with_seed(16);
        for _ in 0..2000 {
            let length = random.usize(..70);
            let text: String =
                (0..length).map(|_| random.choice(['/', 'a', 'é', '€', ',']).unwrap()).collect();
            assert_eq!(Vec::from_iter(super::split(&text, b'/')), Vec::from_iter(text.split('/')));
        }
    }
}
