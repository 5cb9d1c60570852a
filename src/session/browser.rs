//! What a binding does with people in browsers: where they log in, and what is cleaned up.

use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use super::cleanup::{self, Cleanup};
use super::{LoginStart, Needs, Provider, Providers};
use crate::config::{Checker, KeyPath, closest, model};

use crate::policy::Binding;
use crate::reply::{Denial, Response};
use crate::request::{Origin, Request};

pub const DEFAULT_PREFIX: &str = "/__proxy/";

pub struct Browser {
    login: Login,
    pub cleanup: Cleanup,
    pub needs: Arc<Needs>,
    /// Where our own addresses are. It ends in a slash.
    pub prefix: String,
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
        let prefix = written
            .proxy_prefix
            .as_deref()
            .and_then(|text| checker.accept(&at.key("proxy_prefix"), parse_prefix(text)));
        if written.forward_token.is_some() && written.provider.is_none() {
            checker.warn(
                &at.key("forward_token"),
                "only a login through a `provider` has tokens; for a bearer token, use `forward_credentials`",
            );
        }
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
        let provider = if let Login::Provider(provider) = &login { Some(&**provider) } else { None };
        provider.into_iter().for_each(|provider| check_fit(provider, binding, written, at, checker));
        let needs = Needs::of(binding, provider, written.forward_token).into();
        Some(Self { login, cleanup, needs, prefix: prefix.unwrap_or(DEFAULT_PREFIX.into()) })
    }

    /// The path of one of our own addresses.
    pub fn endpoint(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// The application's start page, which is the folder above our own addresses.
    pub fn home(&self) -> &str {
        let folder = self.prefix.trim_end_matches('/').rfind('/').unwrap_or(0);
        self.prefix.get(..=folder).unwrap_or("/")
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
            Login::Provider(provider) => {
                provider.begin(request, (origin, &self.prefix), &self.needs, start, now).await
            }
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

/// It goes into proxies' files and into addresses as it is, so it may hold nothing that needs an escape.
pub fn parse_prefix(text: &str) -> Result<String, &'static str> {
    let is_plain = |segment: &str| {
        !segment.trim_matches('.').is_empty()
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte))
    };
    let path = text.strip_suffix('/').unwrap_or(text);
    match path.len() <= 200 && path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain)) {
        true => Ok(format!("{path}/")),
        false => Err("expected a path such as /tool/__proxy, made of letters, digits, `-`, `_`, `.` and `~`"),
    }
}

fn check_fit(
    provider: &Provider,
    binding: &Binding,
    written: &model::Binding,
    at: &KeyPath,
    checker: &mut Checker,
) {
    if binding.hostname == "*" && provider.callback_host.is_some() {
        checker.error(
            &at.key("hostname"),
            "the provider has a `callback_host`, so with `*` anyone could name their own host and be sent a user's code; \
             list the hosts, or use a wildcard such as `*.example.com`",
        );
    }
    if written.forward_token == Some(model::ForwardToken::IdToken) && provider.issuer().is_none() {
        checker.error(&at.key("forward_token"), "GitHub has no ID tokens; write `access_token`");
    }
}
