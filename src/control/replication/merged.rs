//! The file's snapshot with the stored bindings added. Only what changed is looked at again.
//!
//! Nodes may have different files. A stored binding that does not fit this one is closed, so that no
//! wildcard takes its host and every other change still arrives.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rpds::{HashTrieMapSync, RedBlackTreeSetSync};
use serde_json::{Value, json};

use super::finding::{Finding, FindingKind};
use crate::control::store::objects::{Binding, Kind, Provider};
use crate::control::store::state::State;
use crate::policy::{BindingTable, SESSION_ID_LIFETIME, StoredAs};
use crate::snapshot::{Compiler, Snapshot, VirtualHost};

/// Cheap to clone.
#[derive(Clone)]
pub struct MergedConfig {
    pub file: Arc<Snapshot>,
    pub snapshot: Arc<Snapshot>,
    /// How long a provider's session id has to stay revoked.
    pub session_id_lifetime: Duration,
    providers: HashTrieMapSync<String, Arc<CompiledProvider>>,
    bindings: HashTrieMapSync<String, Arc<CompiledBinding>>,
    /// By object, for those that have any.
    findings: HashTrieMapSync<String, Vec<Finding>>,
    /// The ids of the objects that are not served.
    unusable: RedBlackTreeSetSync<String>,
}

struct CompiledProvider {
    source: Arc<Provider>,
    compiler: Option<Arc<Compiler>>,
}

struct CompiledBinding {
    source: Arc<Binding>,
    provider: Arc<CompiledProvider>,
    vhost: Option<Arc<VirtualHost>>,
    findings: Vec<Finding>,
}

impl MergedConfig {
    pub fn new(file: Arc<Snapshot>) -> Self {
        Self {
            snapshot: file.clone(),
            session_id_lifetime: longest_session(&file.compiler),
            file,
            providers: HashTrieMapSync::new_sync(),
            bindings: HashTrieMapSync::new_sync(),
            findings: HashTrieMapSync::new_sync(),
            unusable: RedBlackTreeSetSync::new_sync(),
        }
    }

    /// Like [`with_changes`](Self::with_changes), for when any object may have changed.
    pub fn with_state(&self, state: &State) -> (Self, Vec<Finding>) {
        let providers = state.all::<Provider>().map(|provider| &provider.id).chain(self.providers.keys());
        let bindings = state.all::<Binding>().map(|binding| &binding.id).chain(self.bindings.keys());
        self.with_changes(state, providers.chain(bindings).map(String::as_str))
    }

    /// Takes the objects with these ids from `state`. Also returns the findings that are new.
    pub fn with_changes<'a>(
        &self,
        state: &'a State,
        ids: impl Iterator<Item = &'a str>,
    ) -> (Self, Vec<Finding>) {
        let (mut next, mut news, mut bindings) = (self.clone(), Vec::new(), BTreeSet::new());
        for id in ids {
            if id.starts_with(Provider::PREFIX) && next.update_provider(id, state, &mut news) {
                bindings.extend(state.bindings_of(id).map(|binding| binding.id.as_str()));
            } else if id.starts_with(Binding::PREFIX) && !self.has_compiled(id, state) {
                bindings.insert(id);
            }
        }
        if !bindings.is_empty() {
            // What a closed binding conflicted with may be gone now.
            let closed = self.unusable.iter().filter(|id| id.starts_with(Binding::PREFIX));
            let ids: Vec<&str> = closed.map(String::as_str).filter(|id| !bindings.contains(id)).collect();
            let mut table = BindingTable::clone(&self.snapshot.bindings);
            bindings.iter().chain(&ids).for_each(|id| table.remove_stored(id));
            for id in ids.iter().chain(&bindings) {
                let findings = next.update_binding(id, state, &mut table);
                next.record(id, findings, &mut news);
            }
            next.snapshot = Arc::new(Snapshot { bindings: table.into(), ..Snapshot::clone(&self.file) });
        }
        (next, news)
    }

    fn has_compiled(&self, id: &str, state: &State) -> bool {
        let (known, source) = (self.bindings.get(id), state.get::<Binding>(id));
        known.zip(source).is_some_and(|(known, source)| known.source == *source)
    }

    /// Returns whether its bindings have to be compiled again.
    fn update_provider(&mut self, id: &str, state: &State, news: &mut Vec<Finding>) -> bool {
        let Some(source) = state.get::<Provider>(id) else {
            self.record(id, Vec::new(), news);
            return self.providers.remove_mut(id);
        };
        if self.providers.get(id).is_some_and(|known| {
            known.source.name == source.name
                && known.source.fields == source.fields
                && known.source.assigned_method() == source.assigned_method()
        }) {
            return false;
        }
        let file = &self.file.compiler;
        let (compiler, faults) = if source.fields.is_empty() {
            (Some(file.clone()), Vec::new())
        } else {
            let (compiler, faults) =
                file.with_provider(&source.name, &json!(source.fields), source.assigned_method());
            (compiler.map(Arc::new), faults)
        };
        self.session_id_lifetime = compiler
            .iter()
            .map(|compiler| longest_session(compiler))
            .fold(self.session_id_lifetime, Ord::max);
        self.providers.insert_mut(id.into(), Arc::new(CompiledProvider { source: source.clone(), compiler }));
        self.record(id, Finding::list(id, &source.name, faults), news);
        true
    }

    fn update_binding(
        &mut self,
        id: &str,
        state: &State,
        table: &mut BindingTable<VirtualHost>,
    ) -> Vec<Finding> {
        let source = state.get::<Binding>(id);
        let Some((source, provider)) =
            source.and_then(|source| Some((source, self.providers.get(&source.provider_id)?)))
        else {
            self.bindings.remove_mut(id);
            return Vec::new();
        };
        let is_current =
            |known: &&Arc<CompiledBinding>| known.source == *source && Arc::ptr_eq(&known.provider, provider);
        let compiled = (self.bindings.get(id).filter(is_current).cloned())
            .unwrap_or_else(|| Arc::new(compile_binding(source, provider, &self.file.compiler)));
        self.bindings.insert_mut(id.into(), compiled.clone());
        let mut findings = compiled.findings.clone();
        let Some(vhost) = &compiled.vhost else { return findings };
        let Some((field, value, owner)) = table.conflict(&vhost.binding) else {
            table.insert_stored(id, vhost.clone());
            return findings;
        };
        let owner =
            if owner.binding.stored_as.is_none() { "a binding in the file" } else { "another binding" };
        findings.push(Finding {
            id: id.into(),
            label: source.hostname().into(),
            field: field.into(),
            message: format!("`{value}` belongs to {owner}"),
            kind: FindingKind::Conflict,
        });
        let bare = closed(source, &["hostname"], &self.file.compiler);
        if let Some(bare) = bare.filter(|vhost| table.conflict(&vhost.binding).is_none()) {
            table.insert_stored(id, bare);
        }
        findings
    }

    fn record(&mut self, id: &str, findings: Vec<Finding>, news: &mut Vec<Finding>) {
        let known: foldhash::HashSet<_> =
            self.findings.get(id).into_iter().flatten().map(Finding::gist).collect();
        news.extend(findings.iter().filter(|finding| !known.contains(&finding.gist())).cloned());
        if findings.iter().any(Finding::is_fault) {
            self.unusable.insert_mut(id.into());
        } else {
            self.unusable.remove_mut(id);
        }
        if findings.is_empty() {
            self.findings.remove_mut(id);
        } else {
            self.findings.insert_mut(id.into(), findings);
        }
    }

    pub fn is_unusable(&self, id: &str) -> bool {
        self.unusable.contains(id)
    }

    pub fn unusable_count(&self) -> usize {
        self.unusable.size()
    }

    /// The findings that keep an object from being served.
    pub fn faults(&self) -> impl Iterator<Item = &Finding> {
        let findings = self.unusable.iter().filter_map(|id| self.findings.get(id));
        findings.flatten().filter(|finding| finding.is_fault())
    }
}

fn longest_session(compiler: &Compiler) -> Duration {
    compiler.providers.values().flatten().map(|provider| provider.max_age).fold(SESSION_ID_LIFETIME, Ord::max)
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
        source: source.clone(),
        provider: provider.clone(),
        vhost,
        findings: Finding::list(&source.id, source.hostname(), faults),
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
