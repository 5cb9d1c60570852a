//! The file's snapshot with the stored bindings added. Only what changed is compiled again.
//!
//! Nodes may have different files. A stored binding that does not fit this one is closed, so that no
//! wildcard takes its host and every other change still arrives.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use serde_json::{Value, json};

use super::objects::{Binding, Provider};
use super::state::State;
use crate::config::{Fault, Severity};
use crate::gate::{Compiler, Snapshot, VirtualHost};
use crate::policy::StoredAs;

#[derive(Clone)]
pub struct Assembly {
    pub file: Arc<Snapshot>,
    pub snapshot: Arc<Snapshot>,
    pub remarks: Arc<Vec<Remark>>,
    layout: u64,
    providers: Arc<HashMap<String, Arc<CompiledProvider>>>,
    bindings: Arc<HashMap<usize, Arc<CompiledBinding>>>,
}

/// What is wrong with a stored object.
#[derive(Clone, PartialEq)]
pub struct Remark {
    pub id: String,
    pub label: String,
    pub field: String,
    pub message: String,
    pub weight: Weight,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Weight {
    Warning,
    Error,
    /// Something else has its hostname, name or workload.
    Conflict,
}

impl std::fmt::Display for Remark {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "the stored `{}`: {}: {}", self.label, self.field, self.message)
    }
}

struct CompiledProvider {
    source: Arc<Provider>,
    compiler: Option<Arc<Compiler>>,
    remarks: Vec<Remark>,
}

struct CompiledBinding {
    /// Holding it keeps its address, by which this is found, from being used again.
    _source: Arc<Binding>,
    provider: Arc<CompiledProvider>,
    vhost: Option<Arc<VirtualHost>>,
    remarks: Vec<Remark>,
}

impl Assembly {
    pub fn new(file: Arc<Snapshot>) -> Self {
        Self {
            snapshot: file.clone(),
            file,
            remarks: Arc::default(),
            layout: 0,
            providers: Arc::default(),
            bindings: Arc::default(),
        }
    }

    pub fn following(&self, state: &State) -> Self {
        if state.layout == self.layout {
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
        let mut remarks: Vec<Remark> =
            providers.values().flat_map(|provider| provider.remarks.clone()).collect();
        let (mut bindings, mut directory) = (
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
            remarks.extend_from_slice(&compiled.remarks);
            if let Some(vhost) = &compiled.vhost {
                match directory.conflict(&vhost.binding) {
                    None => directory.push(vhost.clone()),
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
                        remarks.push(Remark {
                            id,
                            label,
                            field: field.into(),
                            message,
                            weight: Weight::Conflict,
                        });
                        let bare = closed(source, &["hostname"], &self.file.compiler)
                            .filter(|vhost| directory.conflict(&vhost.binding).is_none());
                        bare.into_iter().for_each(|vhost| directory.push(vhost));
                    }
                }
            }
            bindings.insert(address, compiled);
        }
        let mut snapshot = Snapshot::clone(&self.file);
        snapshot.bindings = Arc::new(directory);
        Self {
            file: self.file.clone(),
            snapshot: snapshot.into(),
            remarks: remarks.into(),
            layout: state.layout,
            providers: providers.into(),
            bindings: bindings.into(),
        }
    }

    /// The remarks that keep an object from being served.
    pub fn faults(&self) -> impl Iterator<Item = &Remark> {
        self.remarks.iter().filter(|remark| remark.weight != Weight::Warning)
    }

    /// Those that `earlier` did not have. A policy's number is ignored, since deleting another changes it.
    pub fn new_remarks<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a Remark> {
        let gist = |remark: &'a Remark| (&remark.id, remark.field.rsplit('.').next(), &remark.message);
        let known: foldhash::HashSet<_> = earlier.remarks.iter().map(gist).collect();
        self.remarks.iter().filter(move |remark| !known.contains(&gist(remark)))
    }
}

fn remarks(id: &str, label: &str, faults: Vec<Fault>) -> Vec<Remark> {
    let remark = |fault: Fault| Remark {
        id: id.into(),
        label: label.into(),
        field: fault.key,
        message: fault.message,
        weight: if fault.severity == Severity::Error { Weight::Error } else { Weight::Warning },
    };
    faults.into_iter().map(remark).collect()
}

fn compile_provider(source: &Arc<Provider>, file: &Arc<Compiler>) -> CompiledProvider {
    if source.fields.is_empty() {
        return CompiledProvider {
            source: source.clone(),
            compiler: Some(file.clone()),
            remarks: Vec::new(),
        };
    }
    let (compiler, faults) =
        file.with_provider(&source.name, &json!(source.fields), source.assigned_method());
    CompiledProvider {
        source: source.clone(),
        compiler: compiler.map(Arc::new),
        remarks: remarks(&source.id, &source.name, faults),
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
        remarks: remarks(&source.id, source.hostname(), faults),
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
