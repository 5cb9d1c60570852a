//! Many patterns in one tree of segments, so that a lookup costs the path's length and not their number.

use std::num::NonZero;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::pattern::{Pattern, Piece, Segment, glob_matches};

pub struct Index {
    /// The root is the first.
    nodes: Vec<Node>,
}

#[derive(Default)]
struct Node {
    /// Most nodes are leaves, and a file may have a hundred thousand.
    edges: Option<Box<Edges>>,
    /// Never the root, so it needs no tag.
    span: Option<NonZero<u32>>,
    /// A `**` leads here, so any segment leads here again.
    is_span: bool,
    /// The patterns that end here, in the order in which they were added.
    ends: SmallVec<[usize; 1]>,
}

#[derive(Default)]
struct Edges {
    literals: HashMap<Box<str>, usize>,
    globs: Option<Box<Globs>>,
}

type States = SmallVec<[usize; 8]>;

impl Default for Index {
    fn default() -> Self {
        Self { nodes: vec![Node::default()] }
    }
}

impl Index {
    pub fn add(&mut self, pattern: &Pattern, id: usize) {
        for segments in &pattern.0 {
            let end = segments.iter().try_fold(0, |node, segment| self.child(node, segment));
            if let Some(node) = end.and_then(|end| self.nodes.get_mut(end)) {
                node.ends.push(id);
            }
        }
    }

    /// Gives back the room that was kept for more patterns.
    pub fn shrink(&mut self) {
        self.nodes = super::exactly(std::mem::take(&mut self.nodes)).into();
    }

    fn child(&mut self, parent: usize, segment: &Segment) -> Option<usize> {
        let fresh = self.nodes.len();
        let parent = self.nodes.get_mut(parent)?;
        let child = match segment {
            Segment::Literal(text) => {
                *parent.edges.get_or_insert_default().literals.entry(text.as_str().into()).or_insert(fresh)
            }
            Segment::Glob(glob) => {
                parent.edges.get_or_insert_default().globs.get_or_insert_default().child(glob, fresh)
            }
            Segment::Span => parent.span.get_or_insert(NonZero::new(fresh.try_into().ok()?)?).get() as usize,
        };
        if child == fresh {
            self.nodes.push(Node { is_span: *segment == Segment::Span, ..Node::default() });
        }
        Some(child)
    }

    /// The lowest id that matches `path` and that `accept` takes. Ids must be added in rising order.
    pub fn first(&self, path: &str, accept: impl Fn(usize) -> bool) -> Option<usize> {
        let segments = crate::text::split(path, b'/').skip(1).map(Step::Text);
        self.lowest(&self.walk(segments), accept)
    }

    /// Like `first`, for the patterns that match everything that `segments` can match.
    pub fn first_covering(&self, segments: &[Segment], accept: impl Fn(usize) -> bool) -> Option<usize> {
        let steps = segments.iter().map(|segment| match segment {
            Segment::Literal(text) => Step::Text(text),
            Segment::Glob(glob) => Step::Glob(glob),
            Segment::Span => Step::Span,
        });
        self.lowest(&self.walk(steps), accept)
    }

    fn lowest(&self, states: &States, accept: impl Fn(usize) -> bool) -> Option<usize> {
        let nodes = states.iter().filter_map(|&state| self.nodes.get(state));
        nodes.filter_map(|node| node.ends.iter().copied().find(|&id| accept(id))).min()
    }

    fn walk<'a>(&self, steps: impl Iterator<Item = Step<'a>>) -> States {
        let mut steps = steps.peekable();
        let (mut states, mut next) = (States::new(), States::new());
        self.enter(0, &mut states);
        while let Some(step) = steps.next() {
            // One trailing slash: the path also matches what it matches without it.
            let is_trailing_slash = matches!(step, Step::Text("")) && steps.peek().is_none();
            for (state, node) in states.iter().filter_map(|&state| Some((state, self.nodes.get(state)?))) {
                if node.is_span || is_trailing_slash {
                    next.push(state);
                }
                let Some(edges) = &node.edges else { continue };
                if let Step::Text(text) = step
                    && let Some(&child) = edges.literals.get(text)
                {
                    self.enter(child, &mut next);
                }
                if let Some(globs) = &edges.globs {
                    globs.follow(step, |child| self.enter(child, &mut next));
                }
            }
            if !next.is_sorted_by(|earlier, later| earlier < later) {
                next.sort_unstable();
                next.dedup();
            }
            std::mem::swap(&mut states, &mut next);
            next.clear();
            if states.is_empty() {
                break;
            }
        }
        states
    }

    fn enter(&self, state: usize, states: &mut States) {
        states.push(state);
        if let Some(span) = self.nodes.get(state).and_then(|node| node.span) {
            states.push(span.get() as usize);
        }
    }
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Text(&'a str),
    Glob(&'a [Piece]),
    Span,
}

/// The edges with wildcards, found by their literal start or end so that few need matching.
#[derive(Default)]
struct Globs {
    by_anchor: HashMap<Box<str>, Vec<(Vec<Piece>, usize)>>,
    /// Each length of anchor in use, and whether it is at the start of the segment.
    anchors: Vec<(usize, bool)>,
}

impl Globs {
    fn child(&mut self, glob: &[Piece], fresh: usize) -> usize {
        let (anchor, is_prefix) = anchor(glob);
        if !self.anchors.contains(&(anchor.len(), is_prefix)) {
            self.anchors.push((anchor.len(), is_prefix));
        }
        let edges = self.by_anchor.entry(anchor.into()).or_default();
        edges.iter().find(|(known, _)| known == glob).map(|(_, child)| *child).unwrap_or_else(|| {
            edges.push((glob.to_vec(), fresh));
            fresh
        })
    }

    fn follow(&self, step: Step<'_>, mut enter: impl FnMut(usize)) {
        let mut try_edges = |anchor: Option<&str>, takes: &dyn Fn(&[Piece]) -> bool| {
            let edges = anchor.and_then(|anchor| self.by_anchor.get(anchor)).into_iter().flatten();
            edges.filter(|(glob, _)| takes(glob)).for_each(|(_, child)| enter(*child));
        };
        match step {
            Step::Text(text) => {
                for &(length, is_prefix) in &self.anchors {
                    let start = if is_prefix { 0 } else { text.len().saturating_sub(length) };
                    try_edges(text.get(start..start + length), &|glob| glob_matches(glob, text));
                }
            }
            Step::Glob(covered) => {
                try_edges(Some(""), &|glob| glob == [Piece::Star]);
                try_edges(Some(&anchor(covered).0), &|glob| glob == covered);
            }
            Step::Span => {}
        }
    }
}

/// The longer of the glob's literal start and its literal end, and whether that is the start.
fn anchor(glob: &[Piece]) -> (String, bool) {
    let letter = |piece: &Piece| if let Piece::Letter(letter) = piece { Some(*letter) } else { None };
    let prefix: String = glob.iter().map_while(letter).collect();
    let suffix: Vec<char> = glob.iter().rev().map_while(letter).collect();
    if prefix.len() >= suffix.len() { (prefix, true) } else { (suffix.into_iter().rev().collect(), false) }
}

#[cfg(test)]
mod tests {
    use globset::GlobBuilder;

    use super::super::pattern::fold_case;
    use super::*;

    fn index(patterns: &[impl AsRef<str>], ignore_case: bool) -> Index {
        let mut index = Index::default();
        for (id, text) in patterns.iter().enumerate() {
            index.add(&Pattern::parse(text.as_ref(), ignore_case).unwrap(), id);
        }
        index
    }

    fn matches(pattern: &str, path: &str) -> bool {
        index(&[pattern], false).first(path, |_| true).is_some()
    }

    #[test]
    fn each_kind_of_pattern_has_a_match_and_a_near_miss() {
        for (pattern, hit, miss) in [
            ("/", "/", "/a"),
            ("/a", "/a/", "/a//"),
            ("/a/", "/a/", "/a"),
            ("/a/**", "/a", "/ab"),
            ("/a/**/z", "/a/z", "/a/zz"),
            ("/**/*.js", "/a/b/.js", "/a.js/b"),
            ("/a/*", "/a/b/", "/a/b/c"),
            ("/a**", "/abc", "/a/c"),
            ("/caf?", "/café", "/caf/"),
            ("/[а-я]", "/ж", "/z"),
            ("/a[!x]b", "/ayb", "/a/b"),
            ("/[^x-]", "/y", "/-"),
            ("/{a,b/{c,d}/**}", "/b/d", "/b"),
            ("/a{,.json}", "/a", "/a."),
            (r"/a\*", "/a*", "/ab"),
            ("/a%20b%2fc", "/a b%2Fc", "/a%20b%2Fc"),
            ("/100%", "/100%", "/100"),
        ] {
            assert!(matches(pattern, hit), "{pattern} should match {hit}");
            assert!(!matches(pattern, miss), "{pattern} should not match {miss}");
        }
    }

    #[test]
    fn case_can_be_ignored() {
        let index = index(&["/Admins/[A-C]", "/[!X]"], true);
        for (path, id) in [("/ADMINS/b", Some(0)), ("/admınſ/C", Some(0)), ("/x", None), ("/Y", Some(1))] {
            assert_eq!(index.first(&fold_case(path), |_| true), id, "{path}");
        }
    }

    #[test]
    fn broken_and_explosive_patterns_are_refused() {
        let (wide, deep) = (format!("/{}", "{a,b}".repeat(11)), format!("/{}", "{".repeat(500)));
        for (pattern, fault) in [
            ("a", "start with"),
            ("/a[", "without a `]`"),
            ("/[]", "empty"),
            ("/[z-a]", "backwards"),
            ("/{a", "without a `}`"),
            ("/a}", "without a `{`"),
            ("/a\\", "ends with"),
            (&wide, "1,024"),
            (&deep, "limit of 16"),
        ] {
            assert!(Pattern::parse(pattern, false).err().unwrap().contains(fault), "{pattern}");
        }
    }

    fn generate(random: &mut fastrand::Rng, segments: &[&str]) -> String {
        (0..random.usize(1..5)).map(|_| format!("/{}", random.choice(segments).unwrap())).collect()
    }

    const GLOBS: [&str; 12] =
        ["a", "b", "ab", "*", "**", "?", "a*", "*b", "*a*b", "[a-b]", "{a,ab}", "{b,a/b}"];
    const NAMES: [&str; 6] = ["a", "b", "ab", "ba", "aab", "c"];

    #[test]
    fn the_index_picks_what_a_scan_with_globset_picks() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..60 {
            let patterns: Vec<String> = (0..8).map(|_| generate(&mut random, &GLOBS)).collect();
            let oracle = |text: &str| {
                GlobBuilder::new(text).literal_separator(true).build().unwrap().compile_matcher()
            };
            // To globset, `/a/**` does not include `/a`.
            let oracles: Vec<_> =
                patterns.iter().map(|text| [oracle(text), oracle(text.trim_end_matches("/**"))]).collect();
            let index = index(&patterns, false);
            for _ in 0..200 {
                let path = generate(&mut random, &NAMES);
                let expected = oracles.iter().position(|pair| pair.iter().any(|glob| glob.is_match(&path)));
                assert_eq!(index.first(&path, |_| true), expected, "{path} in {patterns:?}");
            }
        }
    }

    #[test]
    fn a_covering_pattern_matches_all_that_the_covered_one_does() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut covered = 0;
        for _ in 0..3000 {
            let (outer, inner) = (generate(&mut random, &GLOBS), generate(&mut random, &GLOBS));
            let (wide, narrow) = (index(&[&outer], false), index(&[&inner], false));
            if Pattern::parse(&inner, false)
                .unwrap()
                .0
                .iter()
                .all(|way| wide.first_covering(way, |_| true).is_some())
            {
                covered += 1;
                for path in (0..100).map(|_| generate(&mut random, &NAMES)) {
                    assert!(
                        narrow.first(&path, |_| true) <= wide.first(&path, |_| true),
                        "{outer} {inner} {path}"
                    );
                }
            }
        }
        assert!(covered > 50);
    }
}
