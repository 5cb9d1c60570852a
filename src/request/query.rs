//! Parameters of the query, read and removed without changing a byte of the others.

use url::form_urlencoded;

fn is_named(pair: &str, wanted: &str) -> bool {
    let name = pair.split('=').next().unwrap_or_default();
    form_urlencoded::parse(name.as_bytes()).next().is_some_and(|(name, _)| name == wanted)
}

/// The values as they were sent. The name counts in every spelling that decodes to it.
pub fn values<'a>(target: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    let pairs = target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    pairs.filter(move |pair| is_named(pair, name)).map(|pair| pair.split_once('=').unwrap_or_default().1)
}

pub fn without(target: &str, name: &str) -> String {
    let Some((path, query)) = target.split_once('?') else { return target.into() };
    match query.split('&').filter(|pair| !is_named(pair, name)).collect::<Vec<_>>() {
        rest if rest.is_empty() => path.into(),
        rest => format!("{path}?{}", rest.join("&")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_parameter_goes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (named, others) =
            (["t=1", "%74=2", "t", "t=a=b"], ["", "tt=1", "a=t=1", "a=%2f+b", "flag", "=t", "T=1", "?t=1"]);
        for _ in 0..2000 {
            let pairs: Vec<&str> = (0..random.usize(1..6))
                .map(|_| random.choice([&named[..], &others].concat()).unwrap())
                .collect();
            let kept: Vec<&str> = pairs.iter().copied().filter(|pair| others.contains(pair)).collect();
            let target = format!("/a?{}", pairs.join("&"));
            let expected = if kept.is_empty() { "/a".into() } else { format!("/a?{}", kept.join("&")) };
            assert_eq!(
                (without(&target, "t"), values(&target, "t").count()),
                (expected, pairs.len() - kept.len())
            );
        }
    }
}
