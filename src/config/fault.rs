//! Faults in a file, and where they are.

use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;

/// `{secret:hunter2}` is one key to YAML. What follows one of these in a key may be a secret, and is not shown.
pub const JOINERS: [char; 2] = [':', '='];

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Key(Rc<str>),
    Item(usize),
}

/// A place in the file, such as `bindings[2].policies[0].script`. Cheap to extend.
#[derive(Clone, Debug)]
pub struct KeyPath(Option<Rc<(KeyPath, Step)>>);

impl KeyPath {
    pub const ROOT: Self = Self(None);

    pub fn key(&self, key: &str) -> Self {
        self.then(Step::Key(key.into()))
    }

    pub fn item(&self, index: usize) -> Self {
        self.then(Step::Item(index))
    }

    /// With the steps of a path as it is printed, such as `policies[0]` or `resource.identifier`.
    pub fn followed_by(&self, steps: &str) -> Self {
        steps.split(['.', '[']).fold(self.clone(), |at, step| match step.strip_suffix(']').map(str::parse) {
            Some(Ok(index)) => at.item(index),
            _ => at.key(step),
        })
    }

    pub(super) fn then(&self, step: Step) -> Self {
        Self(Some(Rc::new((self.clone(), step))))
    }

    pub(super) fn steps(&self) -> Vec<Step> {
        let links = std::iter::successors(self.0.as_deref(), |(parent, _)| parent.0.as_deref());
        let mut steps: Vec<Step> = links.map(|(_, step)| step.clone()).collect();
        steps.reverse();
        steps
    }
}

impl fmt::Display for KeyPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps().iter().enumerate().try_for_each(|(position, step)| match step {
            Step::Key(key) => {
                let dot = if position == 0 { "" } else { "." };
                write!(out, "{dot}{}", key.split(JOINERS).next().unwrap_or_default())
            }
            Step::Item(index) => write!(out, "[{index}]"),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    pub severity: Severity,
    pub file: PathBuf,
    pub line: Option<usize>,
    pub key: String,
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(out, ":{line}")?;
        }
        out.write_str(if self.severity == Severity::Error { ": error: " } else { ": warning: " })?;
        if !self.key.is_empty() {
            write!(out, "{}: ", self.key)?;
        }
        out.write_str(&self.message)
    }
}

/// Every fault of a configuration, in file order.
#[derive(Debug, Default)]
pub struct Report {
    pub faults: Vec<Fault>,
}

impl Report {
    pub fn has_errors(&self) -> bool {
        self.faults.iter().any(|fault| fault.severity == Severity::Error)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.faults.iter().try_for_each(|fault| writeln!(out, "{fault}"))
    }
}

/// Advice for a name that is not among `known`. It suggests the closest one, or else lists them all.
pub fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MOST_LISTED: usize = 40;
    let typed: String = name.to_lowercase().replace('-', "_").chars().take(100).collect();
    let known: Vec<&str> = known.into_iter().collect();
    let likeness = |candidate: &str| strsim::jaro_winkler(&typed, &candidate.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "none is defined".into(),
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        Some(_) => {
            let listed: Vec<String> =
                known.iter().take(MOST_LISTED).map(|name| format!("`{name}`")).collect();
            format!("expected one of {}", listed.join(", "))
        }
    }
}
