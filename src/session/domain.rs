//! One session for all hosts under a domain.

use super::Provider;
use super::jar::CookieJar;
use crate::config::{Checker, KeyPath, model};
use crate::identity::fingerprint;
use crate::policy::parse_hostname;

pub struct SharedDomain {
    /// With a dot before it, which no host has. Sessions are sealed for this.
    suffix: String,
    pub jar: CookieJar,
}

/// As requests are matched against it.
pub fn parse_cookie_domain(text: &str) -> Result<String, String> {
    let domain = parse_hostname(text.strip_prefix('.').unwrap_or(text)).ok();
    let is_domain = |name: &String| {
        name.contains('.') && !name.contains(['*', '[']) && name.parse::<std::net::IpAddr>().is_err()
    };
    domain
        .filter(is_domain)
        .ok_or_else(|| format!("browsers share no cookie under `{text}`; write a domain such as example.com"))
}

impl SharedDomain {
    pub fn compile(
        provider: &str,
        cookie_name: &str,
        written: &model::Provider,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Option<Self> {
        let domain =
            checker.accept(&at.key("cookie_domain"), parse_cookie_domain(written.cookie_domain.as_ref()?))?;
        // A host may get the cookies of several providers and domains, so each needs a name of its own.
        let name = format!("{cookie_name}-{:.8}", hex::encode(fingerprint(&format!("{provider} {domain}"))));
        let jar = CookieJar::new(&name, Some(&domain), !written.insecure_http, written.cookie_same_site);
        Some(Self { suffix: format!(".{domain}"), jar })
    }
}

impl Provider {
    /// The cookies that hold a session on this host, and what the session is sealed for.
    pub(super) fn jar_for<'a>(&'a self, host: &'a str) -> (&'a CookieJar, &'a str) {
        let covers = |shared: &&SharedDomain| {
            host.ends_with(&shared.suffix) || shared.suffix.strip_prefix('.') == Some(host)
        };
        self.shared.as_ref().filter(covers).map_or((&self.jar, host), |shared| (&shared.jar, &shared.suffix))
    }
}
