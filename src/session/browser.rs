//! What a binding does with people in browsers: where they log in, and what is cleaned up.

use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use super::cleanup::{self, Cleanup};
use super::{LoginStart, Provider, Providers};
use crate::config::{Checker, KeyPath, closest, model};
use crate::identity::ClaimsRead;
use crate::policy::Binding;
use crate::reply::{Denial, Response};
use crate::request::{Origin, Request};

pub struct Browser {
    login: Login,
    pub cleanup: Cleanup,
    /// What a session must hold for this binding.
    pub claims_read: Arc<ClaimsRead>,
}

enum Login {
    Provider(Arc<Provider>),
    Elsewhere { url: Url, return_parameter: String },
}

impl Browser {
    /// `None` for a binding where nobody logs in.
    pub fn compile(
        binding: &Binding,
        written: &model::Binding,
        providers: &Providers,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Option<Self> {
        let cleanup = Cleanup::compile(written, at, checker);
        let login = match (&written.provider, &written.login_url) {
            (Some(name), _) => {
                let unknown = || {
                    format!(
                        "unknown provider `{name}`; {}",
                        closest(name, providers.keys().map(String::as_str))
                    )
                };
                Login::Provider(
                    checker.accept(&at.key("provider"), providers.get(name).ok_or_else(unknown))?.clone()?,
                )
            }
            (None, Some(url)) => Login::Elsewhere {
                url: checker.accept(&at.key("login_url"), crate::outbound::parse_url(url))?,
                return_parameter: written.return_parameter.clone().unwrap_or("rd".into()),
            },
            (None, None) => return None,
        };
        let claims_read = match &login {
            Login::Provider(provider) => provider.claims_read().union(binding.claims_read()),
            Login::Elsewhere { .. } => ClaimsRead::All,
        };
        Some(Self { login, cleanup, claims_read: claims_read.into() })
    }

    pub fn provider(&self) -> Option<&Arc<Provider>> {
        if let Login::Provider(provider) = &self.login { Some(provider) } else { None }
    }

    /// The scheme comes from the configuration, because a client can choose the request's.
    pub fn origin<'a>(&self, request: &Request<'a>, host: &'a str) -> Origin<'a> {
        Origin::new(self.scheme(), request.authority, host)
    }

    pub fn scheme(&self) -> &'static str {
        self.provider().map_or("https", |provider| provider.scheme)
    }

    pub async fn redirect_to_login(
        &self,
        request: &Request<'_>,
        origin: &Origin<'_>,
        start: LoginStart<'_>,
        now: SystemTime,
    ) -> Result<Response, Denial> {
        match &self.login {
            Login::Provider(provider) => provider.begin(request, origin, start, now).await,
            Login::Elsewhere { url, return_parameter } => {
                let mut url = url.clone();
                url.query_pairs_mut().append_pair(return_parameter, &origin.url(start.return_to));
                Ok(Response::redirect(url.into()))
            }
        }
    }

    /// Each pattern with the request's cookies that it hits. Ours are never among them.
    pub fn downstream_cookies<'a>(&'a self, request: &'a Request<'_>) -> Vec<(&'a str, Vec<&'a str>)> {
        let is_ours = |name: &str| self.provider().is_some_and(|provider| provider.owns_cookie(name));
        let patterns = self.cleanup.patterns.iter();
        patterns
            .map(|(text, regex)| {
                (text.as_str(), cleanup::carried(request, |name| regex.is_match(name) && !is_ours(name)))
            })
            .collect()
    }

    pub fn expire_downstream(&self, request: &Request<'_>) -> Vec<String> {
        let names = self.downstream_cookies(request).into_iter().flat_map(|(_, names)| names);
        names.flat_map(|name| cleanup::expire(name, request.target, self.scheme() == "https")).collect()
    }
}
