//! The file's snapshot with the stored bindings added. Only what changed is compiled again.
//!
//! Nodes may have different files. A stored binding that does not fit this one is closed, so that no
//! wildcard takes its host and every other change still arrives.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use serde_json::{Value, json};

use crate::config::{Fault, Severity};
use crate::control::store::objects::{Binding, Provider};
use crate::control::store::state::State;
use crate::policy::StoredAs;
use crate::snapshot::{Compiler, Snapshot, VirtualHost};

#[derive(Clone)]
pub struct MergedConfig {
    pub file: Arc<Snapshot>,
    pub snapshot: Arc<Snapshot>,
    pub findings: Arc<Vec<Finding>>,
    config_version: u64,
    providers: Arc<HashMap<String, Arc<CompiledProvider>>>,
    bindings: Arc<HashMap<usize, Arc<CompiledBinding>>>,
}

/// What is wrong with a stored object.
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

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "the stored `{}`: {}: {}", self.label, self.field, self.message)
    }
}

struct CompiledProvider {
    source: Arc<Provider>,
    compiler: Option<Arc<Compiler>>,
    findings: Vec<Finding>,
}

struct CompiledBinding {
    /// The cache is keyed by this object's address, which cannot be reused while the object is held.
    _source: Arc<Binding>,
    provider: Arc<CompiledProvider>,
    vhost: Option<Arc<VirtualHost>>,
    findings: Vec<Finding>,
}

impl MergedConfig {
    pub fn new(file: Arc<Snapshot>) -> Self {
        Self {
            snapshot: file.clone(),
            file,
            findings: Arc::default(),
            config_version: 0,
            providers: Arc::default(),
            bindings: Arc::default(),
        }
    }

    pub fn with_state(&self, state: &State) -> Self {
        if state.config_version == self.config_version {
            return self.clone();
        }
        let provider = |source: &Arc<Provider>| {
            let known = self.providers.get(&source.id).filter(|known| {
                known.source.name == source.name
                    && known.source.fields == source.fields
                    && known.source.assigned_method() == source.assigned_method()
            });
            (
                source.id.clone(),
                known.cloned().unwrap_or_else(|| Arc::new(compile_provider(source, &self.file.compiler))),
            )
        };
        let providers: HashMap<_, _> = state.all::<Provider>().map(provider).collect();
        let mut findings: Vec<Finding> =
            providers.values().flat_map(|provider| provider.findings.clone()).collect();
        let (mut bindings, mut table) = (
            HashMap::with_capacity(self.bindings.len() + 1),
            self.file.bindings.copy_with_room(self.bindings.len() + 1),
        );
        for source in state.all::<Binding>() {
            let (address, Some(provider)) = (Arc::as_ptr(source).addr(), providers.get(&source.provider_id))
            else {
                continue;
            };
            let known = self.bindings.get(&address).filter(|known| Arc::ptr_eq(&known.provider, provider));
            let compiled = known
                .cloned()
                .unwrap_or_else(|| Arc::new(compile_binding(source, provider, &self.file.compiler)));
            findings.extend_from_slice(&compiled.findings);
            if let Some(vhost) = &compiled.vhost {
                match table.conflict(&vhost.binding) {
                    None => table.push(vhost.clone()),
                    Some((field, value, index)) => {
                        let owner = if index < self.file.bindings.all().len() {
                            "a binding in the file"
                        } else {
                            "another binding"
                        };
                        let (id, label, message) = (
                            source.id.clone(),
                            source.hostname().into(),
                            format!("`{value}` belongs to {owner}"),
                        );
                        findings.push(Finding {
                            id,
                            label,
                            field: field.into(),
                            message,
                            kind: FindingKind::Conflict,
                        });
                        let bare = closed(source, &["hostname"], &self.file.compiler)
                            .filter(|vhost| table.conflict(&vhost.binding).is_none());
                        bare.into_iter().for_each(|vhost| table.push(vhost));
                    }
                }
            }
            bindings.insert(address, compiled);
        }
        let mut snapshot = Snapshot::clone(&self.file);
        snapshot.bindings = Arc::new(table);
        Self {
            file: self.file.clone(),
            snapshot: snapshot.into(),
            findings: findings.into(),
            config_version: state.config_version,
            providers: providers.into(),
            bindings: bindings.into(),
        }
    }

    /// The remarks that keep an object from being served.
    pub fn faults(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|finding| finding.kind != FindingKind::Warning)
    }

    /// Those that `earlier` did not have. A policy's number is ignored, since deleting another changes it.
    pub fn new_findings<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a Finding> {
        let gist = |finding: &'a Finding| (&finding.id, finding.field.rsplit('.').next(), &finding.message);
        let known: foldhash::HashSet<_> = earlier.findings.iter().map(gist).collect();
        self.findings.iter().filter(move |finding| !known.contains(&gist(finding)))
    }
}

fn findings(id: &str, label: &str, faults: Vec<Fault>) -> Vec<Finding> {
    let finding = |fault: Fault| Finding {
        id: id.into(),
        label: label.into(),
        field: fault.key,
        message: fault.message,
        kind: if fault.severity == Severity::Error { FindingKind::Error } else { FindingKind::Warning },
    };
    faults.into_iter().map(finding).collect()
}

fn compile_provider(source: &Arc<Provider>, file: &Arc<Compiler>) -> CompiledProvider {
    if source.fields.is_empty() {
        return CompiledProvider {
            source: source.clone(),
            compiler: Some(file.clone()),
            findings: Vec::new(),
        };
    }
    let (compiler, faults) =
        file.with_provider(&source.name, &json!(source.fields), source.assigned_method());
    CompiledProvider {
        source: source.clone(),
        compiler: compiler.map(Arc::new),
        findings: findings(&source.id, &source.name, faults),
    }
}

fn compile_binding(
    source: &Arc<Binding>,
    provider: &Arc<CompiledProvider>,
    file: &Compiler,
) -> CompiledBinding {
    let settings = Value::Object(source.settings_under(&provider.source));
    let (vhost, faults) = provider
        .compiler
        .as_ref()
        .map(|compiler| compiler.virtual_host(&settings, true, stored_as(source)))
        .unwrap_or_default();
    let vhost = vhost.map(Arc::new).or_else(|| closed(source, &["hostname", "name", "workloads"], file));
    CompiledBinding {
        _source: source.clone(),
        provider: provider.clone(),
        vhost,
        findings: findings(&source.id, source.hostname(), faults),
    }
}

fn closed(source: &Binding, kept: &[&str], file: &Compiler) -> Option<Arc<VirtualHost>> {
    // A mapping change must still find it, since it may be open on other nodes or after a repair.
    let compile = |more: &[&str]| {
        let keys = kept.iter().chain(&["linked_application_id"]).chain(more);
        let kept = keys.filter_map(|&key| Some((key, source.fields.get(key)?.clone())));
        let settings: Value = kept.chain([("enabled", json!(false)), ("issuers", json!([]))]).collect();
        file.virtual_host(&settings, false, stored_as(source)).0.map(Arc::new)
    };
    // Its resource's tokens must not start to open other bindings while it is closed.
    compile(&["resource"]).or_else(|| compile(&[]))
}

fn stored_as(source: &Binding) -> StoredAs {
    StoredAs { binding_id: source.id.clone(), provider_id: source.provider_id.clone() }
}
