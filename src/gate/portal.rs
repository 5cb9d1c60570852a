//! `/__proxy/apps`: the applications that a user may open.

use super::{Case, VirtualHost};
use crate::config::{Checker, KeyPath, model};
use crate::policy::{Binding, Subject, Trace};
use crate::reply::{App, Response};
use crate::request::Origin;

pub fn compile(
    written: &model::Portal,
    binding: &Binding,
    at: &KeyPath,
    checker: &mut Checker,
) -> Option<App> {
    let at = at.key("portal");
    if binding.hostname.starts_with('*') {
        checker.warn(&at, "a wildcard has no address to link to, so the portal leaves it out");
        return None;
    }
    Some(App {
        title: written.title.clone().unwrap_or_else(|| binding.name.clone()),
        description: written.description.clone(),
        icon: written
            .icon_url
            .as_ref()
            .and_then(|url| checker.accept(&at.key("icon_url"), crate::outbound::parse_url(url))),
    })
}

impl Case<'_> {
    pub(super) fn portal(&self, origin: &Origin<'_>) -> Response {
        let subject = Subject {
            request: self.request,
            host: origin.host,
            identity: self.identity.as_deref(),
            domain_roles: &[],
        };
        let admits = |vhost: &&VirtualHost| {
            vhost.binding.enabled
                && vhost.binding.check_access_groups(&subject, &mut Trace::default()).is_ok()
        };
        // The hosts of one gateway share its port.
        let port = origin.authority.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        let port = port.map(|(_, port)| format!(":{port}")).unwrap_or_default();
        let address = |vhost: &VirtualHost| {
            format!(
                "{}://{}{port}/",
                vhost.browser.as_ref().map_or(origin.scheme, |browser| browser.scheme()),
                vhost.binding.hostname
            )
        };
        let vhosts = self
            .snapshot
            .bindings
            .all()
            .iter()
            .map(|vhost| &**vhost)
            .filter(|vhost| vhost.app.is_some())
            .filter(admits);
        let mut apps: Vec<(&App, String)> =
            vhosts.filter_map(|vhost| Some((vhost.app.as_ref()?, address(vhost)))).collect();
        apps.sort_by_cached_key(|(app, _)| app.title.to_lowercase());
        self.snapshot.branding.portal(&apps, self.signed_in_as(), self.session.is_some())
    }
}
