//! `/__proxy/apps`: the applications that a user may open.

use super::Case;
use crate::policy::{Subject, Trace};
use crate::reply::{App, Response};
use crate::request::Origin;
use crate::snapshot::VirtualHost;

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
