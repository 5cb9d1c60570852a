//! What is wrong with a stored object, given this node's file.

use crate::config::{Fault, Severity};

#[derive(Clone, PartialEq)]
pub struct Finding {
    pub id: String,
    pub label: String,
    pub field: String,
    pub message: String,
    pub kind: FindingKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FindingKind {
    Warning,
    Error,
    /// Something else has its hostname, name or workload.
    Conflict,
}

impl Finding {
    pub fn list(id: &str, label: &str, faults: Vec<Fault>) -> Vec<Self> {
        let finding = |fault: Fault| Self {
            id: id.into(),
            label: label.into(),
            field: fault.key,
            message: fault.message,
            kind: if fault.severity == Severity::Error { FindingKind::Error } else { FindingKind::Warning },
        };
        faults.into_iter().map(finding).collect()
    }

    /// Whether it keeps the object from being served.
    pub fn is_fault(&self) -> bool {
        self.kind != FindingKind::Warning
    }

    /// A policy's number is left out, since deleting another policy changes it.
    pub fn gist(&self) -> (Option<&str>, &str) {
        (self.field.rsplit('.').next(), &self.message)
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "the stored `{}`: {}: {}", self.label, self.field, self.message)
    }
}
