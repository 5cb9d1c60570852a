//! All bindings, and which one a request gets.

use std::sync::Arc;

use foldhash::HashMap;

use super::compile::Globals;
use super::names::SPIFFE;
use super::{Binding, Trace};
use crate::config::{Checker, KeyPath, model};
use crate::identity::ResourceIdentifiers;
use crate::reply::{Denial, Reason, clip};
use crate::request::Request;

/// `T` is a binding with whatever the layers above keep beside it.
pub struct BindingTable<T> {
    bindings: Vec<Arc<T>>,
    by_host: HashMap<String, usize>,
    /// `*.example.com` is under `.example.com`, and `*` under the empty string.
    by_suffix: HashMap<String, usize>,
    by_name: HashMap<String, usize>,
    by_workload: HashMap<String, usize>,
    pub resources: ResourceIdentifiers,
}

impl<T: AsRef<Binding>> BindingTable<T> {
    pub fn compile(
        written: &[model::Binding],
        globals: &Globals,
        checker: &mut Checker,
        extend: impl Fn(Binding, &model::Binding, &KeyPath, &mut Checker) -> T,
    ) -> Self {
        let mut table = Self::with_room(written.len());
        for (index, written) in written.iter().enumerate() {
            let at = KeyPath::ROOT.key("bindings").item(index);
            let binding = globals.binding(written, &at, checker);
            if let Some((key, value, first)) = table.conflict(&binding) {
                checker.error(&at.key(key), format!("`{value}` is already taken by bindings[{first}]"));
            }
            table.push(Arc::new(extend(binding, written, &at, checker)));
        }
        table
    }

    fn with_room(room: usize) -> Self {
        let [by_host, by_name] = [(); 2].map(|()| foldhash::HashMapExt::with_capacity(room));
        Self {
            bindings: Vec::with_capacity(room),
            by_host,
            by_name,
            by_suffix: HashMap::default(),
            by_workload: HashMap::default(),
            resources: ResourceIdentifiers::default(),
        }
    }

    pub fn copy_with_room(&self, more: usize) -> Self {
        let mut copy = Self::with_room(self.bindings.len() + more);
        self.bindings.iter().for_each(|binding| copy.push(binding.clone()));
        copy
    }

    /// A key of `binding` whose value another has: the key, the value and the other's index.
    pub fn conflict<'b>(&self, binding: &'b Binding) -> Option<(&'static str, &'b str, usize)> {
        let Binding { hostname, name, workloads, .. } = binding;
        let claims =
            [("hostname", hostname, self.index_of(hostname)), ("name", name, self.by_name.get(name))];
        let mut claims =
            claims.into_iter().chain(workloads.iter().map(|id| ("workloads", id, self.by_workload.get(id))));
        claims.find_map(|(key, value, owner)| {
            Some((key, value.as_str(), *owner.filter(|_| !value.is_empty())?))
        })
    }

    pub fn push(&mut self, entry: Arc<T>) {
        let (binding, index) = ((*entry).as_ref(), self.bindings.len());
        match binding.hostname.strip_prefix('*') {
            Some(suffix) => self.by_suffix.entry(suffix.into()).or_insert(index),
            None => self.by_host.entry(binding.hostname.clone()).or_insert(index),
        };
        self.by_name.entry(binding.name.clone()).or_insert(index);
        self.by_workload.extend(binding.workloads.iter().map(|id| (id.clone(), index)));
        binding.resource.iter().for_each(|resource| self.resources.insert(&resource.identifier));
        self.bindings.push(entry);
    }

    fn index_of(&self, hostname: &str) -> Option<&usize> {
        hostname
            .strip_prefix('*')
            .map_or_else(|| self.by_host.get(hostname), |suffix| self.by_suffix.get(suffix))
    }

    /// The binding with just this `hostname`, as `parse_hostname` spells it.
    pub fn get(&self, hostname: &str) -> Option<&T> {
        self.bindings.get(*self.index_of(hostname)?).map(|entry| &**entry)
    }

    pub fn all(&self) -> &[Arc<T>] {
        &self.bindings
    }

    pub fn workloads(&self) -> impl Iterator<Item = &str> {
        self.by_workload.keys().map(String::as_str)
    }

    /// Whether some binding lists no workload, and so is meant for a gateway.
    pub fn has_plain_hosts(&self) -> bool {
        self.by_workload.values().collect::<foldhash::HashSet<_>>().len() < self.bindings.len()
    }

    /// By workload, else by the name that the proxy gives, else by host.
    pub fn select(&self, request: &Request<'_>, host: Option<&str>, trace: &mut Trace) -> Result<&T, Denial> {
        // Inside a mesh the client chooses Host, so a proven destination outranks it.
        let workload =
            request.peers.destination.filter(|id| id.starts_with(SPIFFE) && !self.by_workload.is_empty());
        let (by, sought, index) = match (workload, request.named_binding) {
            (Some(id), _) => ("workload", id, self.by_workload.get(id)),
            (None, Some(name)) if !request.must_match_host => ("name", name, self.by_name.get(name)),
            (None, Some(name)) => match host.and_then(|host| self.for_host(host)) {
                // Proxies have their own ways of matching hosts, and the backend may go by the Host header alone.
                Some(index) if Some(index) != self.by_name.get(name) => {
                    return Err(Reason::InvalidRequest.because(format!(
                        "the proxy chose the binding `{}`, but the host {:?} belongs to another; the request names two hosts, or \
                         the proxy's configuration must be generated again",
                        clip(name, 300),
                        clip(request.authority, 300)
                    )));
                }
                index => ("host", request.authority, index),
            },
            (None, None) => ("host", request.authority, host.and_then(|host| self.for_host(host))),
        };
        match index.and_then(|&index| self.bindings.get(index)).map(|found| (&**found, (**found).as_ref())) {
            Some((found, binding)) if binding.enabled => {
                trace.note("binding", || format!("`{}`, by the {by} {sought}", binding.name));
                Ok(found)
            }
            Some((_, binding)) => {
                Err(Reason::UnknownHost.because(format!("the binding `{}` is disabled", binding.name)))
            }
            None => {
                Err(Reason::UnknownHost.because(format!("no binding has the {by} {:?}", clip(sought, 300))))
            }
        }
    }

    fn for_host(&self, host: &str) -> Option<&usize> {
        self.by_host.get(host).or_else(|| {
            let suffixes = host.match_indices('.').filter_map(|(dot, _)| host.get(dot..));
            suffixes.chain([""]).find_map(|suffix| self.by_suffix.get(suffix))
        })
    }
}
