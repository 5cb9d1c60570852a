//! Whether some path matches two patterns. Where that is hard to tell, the answer is yes.

use super::pattern::{Pattern, Piece, Segment, glob_matches};

/// Counts the steps of all comparisons, so that hostile patterns cannot hold up a write.
pub struct Overlaps {
    steps_left: usize,
}

impl Default for Overlaps {
    fn default() -> Self {
        Self { steps_left: 2_000_000 }
    }
}

impl Overlaps {
    pub fn between(&mut self, one: &Pattern, other: &Pattern) -> bool {
        // A path with one more slash at its end also matches what it matches without it.
        let with_slash = |segments: &[Segment]| [segments, &[Segment::Literal(String::new())]].concat();
        one.0.iter().any(|one| {
            other.0.iter().any(|other| {
                self.paths(one, other)
                    || self.paths(&with_slash(one), other)
                    || self.paths(one, &with_slash(other))
            })
        })
    }

    fn paths(&mut self, one: &[Segment], other: &[Segment]) -> bool {
        self.sequences(one, other, &Segment::Span, |overlaps, one, other| match (one, other) {
            (Segment::Literal(one), Segment::Literal(other)) => one == other,
            (Segment::Literal(text), Segment::Glob(glob)) | (Segment::Glob(glob), Segment::Literal(text)) => {
                !overlaps.spend(glob.len() * text.len() / 16) || glob_matches(glob, text)
            }
            (Segment::Glob(one), Segment::Glob(other)) => {
                overlaps.sequences(one, other, &Piece::Star, |_, one, other| letters(one, other))
            }
            (Segment::Span, _) | (_, Segment::Span) => true,
        })
    }

    /// Whether some text fits both sequences, where `star` takes any run and `meet` compares two other items.
    fn sequences<T: PartialEq>(
        &mut self,
        one: &[T],
        other: &[T],
        star: &T,
        meet: impl Fn(&mut Self, &T, &T) -> bool,
    ) -> bool {
        let (mut waiting, mut seen) = (vec![(0, 0)], foldhash::HashSet::default());
        while let Some((left, right)) = waiting.pop() {
            if !self.spend(1) {
                return true;
            }
            match (one.get(left), other.get(right)) {
                (None, None) => return true,
                (ours, theirs) if ours == Some(star) || theirs == Some(star) => {
                    let next = [ours.map(|_| (left + 1, right)), theirs.map(|_| (left, right + 1))];
                    waiting.extend(next.into_iter().flatten().filter(|next| seen.insert(*next)));
                }
                (Some(ours), Some(theirs)) if meet(self, ours, theirs) => waiting.push((left + 1, right + 1)),
                _ => {}
            }
        }
        false
    }

    fn spend(&mut self, steps: usize) -> bool {
        self.steps_left = self.steps_left.saturating_sub(steps);
        self.steps_left > 0
    }
}

fn letters(one: &Piece, other: &Piece) -> bool {
    match (one, other) {
        (Piece::Letter(letter), piece) | (piece, Piece::Letter(letter)) => piece.takes(*letter),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::super::index::Index;
    use super::{Overlaps, Pattern};

    fn overlap(one: &str, other: &str) -> bool {
        Overlaps::default()
            .between(&Pattern::parse(one, false).unwrap(), &Pattern::parse(other, false).unwrap())
    }

    #[test]
    fn tells_patterns_apart() {
        for (one, other, expected) in [
            ("/admin/**", "/admin", true),
            ("/admin", "/admin/", true),
            ("/*/secret", "/a/*", true),
            ("/**/*.js", "/admin/**", true),
            ("/admin/**", "/administer", false),
            ("/*.js", "/*.css", false),
            ("/{a,b}/x", "/[c-z]/**", false),
        ] {
            assert_eq!([overlap(one, other), overlap(other, one)], [expected; 2], "{one} {other}");
        }
    }

    #[test]
    fn never_misses_a_path_that_the_index_matches_twice() {
        const PARTS: [&str; 10] = ["a", "b", "", "*", "**", "a*", "*b", "?", "[!a]", "{a,b/a}"];
        let mut random = fastrand::Rng::with_seed(13);
        let mut join = |parts: &[&str]| -> String {
            (0..random.usize(1..=3)).map(|_| format!("/{}", random.choice(parts).unwrap())).collect()
        };
        let paths: Vec<String> = (0..200).map(|_| join(&["a", "b", "ab", ""])).collect();
        let mut apart = 0;
        for _ in 0..2000 {
            let patterns = [join(&PARTS), join(&PARTS)];
            if !overlap(&patterns[0], &patterns[1]) {
                let mut index = Index::default();
                (0..2).for_each(|id| index.add(&Pattern::parse(&patterns[id], false).unwrap(), id));
                let matches_both =
                    |path: &&String| (0..2).all(|id| index.first(path, |found| found == id).is_some());
                assert_eq!(paths.iter().find(matches_both), None, "{patterns:?}");
                apart += 1;
            }
        }
        assert!(apart > 500);
    }
}
