//! All bindings, and which one a request gets.

use std::sync::Arc;

use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

use super::names::SPIFFE;
use super::{Binding, LoginReach, Trace};
use crate::counted::CountedSet;

use crate::identity::ResourceIdentifiers;
use crate::reply::{Denial, Reason, clip};
use crate::request::Request;

type Lookup<T> = HashTrieMapSync<String, Arc<T>, foldhash::fast::RandomState>;

/// `T` is a binding with whatever the layers above keep beside it.
///
/// The maps are persistent, so a copy with one binding changed costs the same however many there are.
pub struct BindingTable<T> {
    in_file: Arc<Vec<Arc<T>>>,
    /// By id, which is the order of their making.
    stored: RedBlackTreeMapSync<String, Arc<T>>,
    by_host: Lookup<T>,
    /// `*.example.com` is under `.example.com`, and `*` under the empty string.
    by_suffix: Lookup<T>,
    by_name: Lookup<T>,
    by_workload: Lookup<T>,
    pub resources: ResourceIdentifiers,
    pub callback_hosts: CountedSet,
    /// The names of the session cookies that whole domains share.
    pub shared_cookies: CountedSet,
}

impl<T> Clone for BindingTable<T> {
    fn clone(&self) -> Self {
        Self {
            in_file: self.in_file.clone(),
            stored: self.stored.clone(),
            by_host: self.by_host.clone(),
            by_suffix: self.by_suffix.clone(),
            by_name: self.by_name.clone(),
            by_workload: self.by_workload.clone(),
            resources: self.resources.clone(),
            callback_hosts: self.callback_hosts.clone(),
            shared_cookies: self.shared_cookies.clone(),
        }
    }
}

impl<T> Default for BindingTable<T> {
    fn default() -> Self {
        Self {
            in_file: Arc::default(),
            stored: RedBlackTreeMapSync::new_sync(),
            by_host: Lookup::default(),
            by_suffix: Lookup::default(),
            by_name: Lookup::default(),
            by_workload: Lookup::default(),
            resources: ResourceIdentifiers::default(),
            callback_hosts: CountedSet::default(),
            shared_cookies: CountedSet::default(),
        }
    }
}

impl<T: AsRef<Binding>> BindingTable<T> {
    /// After a [`conflict`](Self::conflict), the earlier binding keeps what both claim.
    pub fn insert_from_file(&mut self, entry: T) {
        let entry = Arc::new(entry);
        self.index(&entry);
        Arc::make_mut(&mut self.in_file).push(entry);
    }

    /// A key of `binding` whose value another has: the key, the value and the other binding.
    pub fn conflict<'b>(&self, binding: &'b Binding) -> Option<(&'static str, &'b str, &T)> {
        let Binding { hostname, name, workloads, .. } = binding;
        let find = |lookup, key| Lookup::<T>::get(lookup, key).map(|entry| &**entry);
        let claims = [("hostname", hostname, self.get(hostname)), ("name", name, find(&self.by_name, name))];
        let by_workload = workloads.iter().map(|id| ("workloads", id, find(&self.by_workload, id)));
        claims
            .into_iter()
            .chain(by_workload)
            .find_map(|(key, value, owner)| Some((key, value.as_str(), owner.filter(|_| !value.is_empty())?)))
    }

    /// The binding must have no [`conflict`](Self::conflict).
    pub fn insert_stored(&mut self, id: &str, entry: Arc<T>) {
        self.index(&entry);
        self.stored.insert_mut(id.into(), entry);
    }

    pub fn remove_stored(&mut self, id: &str) {
        let Some(entry) = self.stored.get(id).cloned() else { return };
        let binding = (*entry).as_ref();
        self.stored.remove_mut(id);
        match binding.hostname.strip_prefix('*') {
            Some(suffix) => self.by_suffix.remove_mut(suffix),
            None => self.by_host.remove_mut(&binding.hostname),
        };
        self.by_name.remove_mut(&binding.name);
        binding.workloads.iter().for_each(|id| _ = self.by_workload.remove_mut(id));
        binding.resource.iter().for_each(|resource| self.resources.remove(&resource.identifier));
        binding.login.callback_host.iter().for_each(|host| self.callback_hosts.remove(host));
        binding.login.shared_cookie.iter().for_each(|name| self.shared_cookies.remove(name));
    }

    fn index(&mut self, entry: &Arc<T>) {
        let add = |lookup: &mut Lookup<T>, key: &str| {
            if !lookup.contains_key(key) {
                lookup.insert_mut(key.into(), entry.clone());
            }
        };
        let binding = (**entry).as_ref();
        match binding.hostname.strip_prefix('*') {
            Some(suffix) => add(&mut self.by_suffix, suffix),
            None => add(&mut self.by_host, &binding.hostname),
        }
        add(&mut self.by_name, &binding.name);
        binding.workloads.iter().for_each(|id| add(&mut self.by_workload, id));
        binding.resource.iter().for_each(|resource| self.resources.insert(&resource.identifier));
        self.index_login(&binding.login);
    }

    pub fn index_login(&mut self, LoginReach { callback_host, shared_cookie }: &LoginReach) {
        callback_host.iter().for_each(|host| self.callback_hosts.insert(host));
        shared_cookie.iter().for_each(|name| self.shared_cookies.insert(name));
    }

    /// The binding with just this `hostname`, as `parse_hostname` spells it.
    pub fn get(&self, hostname: &str) -> Option<&T> {
        match hostname.strip_prefix('*') {
            Some(suffix) => self.by_suffix.get(suffix),
            None => self.by_host.get(hostname),
        }
        .map(|entry| &**entry)
    }

    pub fn stored(&self, id: &str) -> Option<&T> {
        self.stored.get(id).map(|entry| &**entry)
    }

    pub fn in_file(&self) -> impl Iterator<Item = &T> + Clone {
        self.in_file.iter().map(|entry| &**entry)
    }

    /// The file's in their order, and then the stored ones.
    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.in_file().chain(self.stored.values().map(|entry| &**entry))
    }

    pub fn workloads(&self) -> impl Iterator<Item = &str> {
        self.by_workload.keys().map(String::as_str)
    }

    /// Whether some binding lists no workload, and so is meant for a gateway.
    pub fn has_plain_hosts(&self) -> bool {
        self.all().any(|entry| entry.as_ref().workloads.is_empty())
    }

    /// By workload, else by the name that the proxy gives, else by host.
    pub fn select(&self, request: &Request<'_>, host: Option<&str>, trace: &mut Trace) -> Result<&T, Denial> {
        // Inside a mesh the client chooses Host, so a proven destination outranks it.
        let workload =
            request.peers.destination.filter(|id| id.starts_with(SPIFFE) && !self.by_workload.is_empty());
        let named = |name: &str| self.by_name.get(name).map(|entry| &**entry);
        let (by, sought, found) = match (workload, request.named_binding) {
            (Some(id), _) => ("workload", id, self.by_workload.get(id).map(|entry| &**entry)),
            (None, Some(name)) if !request.must_match_host => ("name", name, named(name)),
            (None, Some(name)) => match host.and_then(|host| self.for_host(host)) {
                // Proxies have their own ways of matching hosts, and the backend may go by the Host header alone.
                Some(found) if named(name).is_none_or(|named| !std::ptr::eq(named, found)) => {
                    return Err(Reason::InvalidRequest.because(format!(
                        "the proxy chose the binding `{}`, but the host {:?} belongs to another; the request names two hosts, or \
                         the proxy's configuration must be generated again",
                        clip(name, 300),
                        clip(request.authority, 300)
                    )));
                }
                found => ("host", request.authority, found),
            },
            (None, None) => ("host", request.authority, host.and_then(|host| self.for_host(host))),
        };
        match found.map(|found| (found, found.as_ref())) {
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

    /// The most specific binding that covers a host, or all hosts of a wildcard.
    pub fn for_host(&self, host: &str) -> Option<&T> {
        self.by_host.get(host).map(|entry| &**entry).or_else(|| self.wildcards_over(host).next())
    }

    /// The most specific first. A wildcard is among those over itself.
    pub fn wildcards_over<'t>(&'t self, host: &str) -> impl Iterator<Item = &'t T> {
        let suffixes = host.match_indices('.').filter_map(|(dot, _)| host.get(dot..));
        suffixes.chain([""]).filter_map(|suffix| self.by_suffix.get(suffix)).map(|entry| &**entry)
    }
}
