//! The last step: how a permitted request is changed on its way to the backend.

use smallvec::SmallVec;

use super::authorize::{Granted, Permit};
use super::caller::{Caller, Credential};
use super::target::Target;
use crate::identity::TokenLocation;
use crate::policy::Route;
use crate::reply::{HeaderChanges, HeaderText, PATH, forbid_storing};
use crate::request::{cookies, query};

/// The only way to say "allow". It takes a [`Permit`] to make one.
pub struct Allowed<'a>(HeaderChanges<'a>, Option<&'a Route>);

impl<'a> Allowed<'a> {
    pub fn route(&self) -> Option<&'a Route> {
        self.1
    }

    /// Adds the Set-Cookie lines of a refresh that another decision on this request has made.
    pub(super) fn keep_cookies(&mut self, lines: Vec<String>) {
        if self.0.cookies.is_empty() && !lines.is_empty() {
            forbid_storing(&mut self.0.for_client);
            self.0.cookies = lines;
        }
    }

    pub fn changes(&self) -> &HeaderChanges<'a> {
        &self.0
    }

    pub fn into_changes(self) -> HeaderChanges<'a> {
        self.0
    }
}

pub fn forward<'a>(target: &Target<'a>, permit: Permit<'a>) -> Allowed<'a> {
    let Granted { caller, route, from_hooks, backend_token, cookies } = permit.into_granted();
    if target.request.is_bare_connection {
        return Allowed(HeaderChanges::default(), None);
    }
    let (binding, identity) = (&target.vhost.binding, caller.as_ref().map(|caller| &*caller.identity));
    let mut changes = binding.headers.changes(target.request, identity, &binding.domain_roles(identity));
    let has_audience = route.is_some_and(|route| route.audience.is_some());
    remove_credentials(target, caller.as_ref().and_then(Caller::token), has_audience, &mut changes);
    if identity.is_some_and(|identity| identity.confirmation.as_ref().is_some_and(|bound| bound.has_key()))
        && !binding.forward_credentials
    {
        changes.strip(crate::identity::PROOF_HEADER);
    }
    remove_api_keys(target, caller.as_ref(), has_audience, &mut changes);
    for lines in from_hooks.chunk_by(|a, b| a.0 == b.0) {
        let values: Vec<&str> = lines.iter().map(|(_, value)| value.as_str()).collect();
        if let Some(name) = binding.headers.own_names().find(|own| lines.iter().any(|(name, _)| name == own))
        {
            changes.put(name, values.join(", "));
        }
    }
    let users_token = || {
        let kind = target.vhost.browser.as_ref()?.needs.token.filter(|_| !has_audience)?;
        Some(format!("Bearer {}", caller.as_ref()?.session()?.token(kind, target.now)?))
    };
    if let Some(token) = backend_token.or_else(users_token) {
        changes.put("authorization", token);
    }
    let mut allowed = Allowed(changes, route);
    allowed.keep_cookies(cookies);
    allowed
}

/// A wrong or a second key goes too, since the backend could take it for the one that was verified.
fn remove_api_keys<'a>(
    target: &Target<'a>,
    caller: Option<&Caller<'_>>,
    has_audience: bool,
    changes: &mut HeaderChanges<'a>,
) {
    let binding = &target.vhost.binding;
    for header in
        binding.api_keys.iter().flat_map(|keys| keys.presented(target.request)).map(|key| key.header)
    {
        let is_verified = caller
            .is_some_and(|caller| matches!(caller.credential, Credential::ApiKey(own) if own == header));
        if is_verified && binding.forward_credentials && !has_audience {
            changes.remove.retain(|removed| !removed.eq_ignore_ascii_case(header));
        } else {
            changes.strip(header);
        }
    }
}

/// Takes off our cookies, the verified token, and any other token that the backend could take for verified.
fn remove_credentials<'a>(
    target: &Target<'a>,
    verified: Option<&str>,
    has_audience: bool,
    changes: &mut HeaderChanges<'a>,
) {
    let (request, binding, provider) = (target.request, &target.vhost.binding, target.vhost.provider());
    // A backend with tokens of its own never sees a client's, whoever issued it.
    if has_audience {
        changes.strip("authorization");
    }
    let must_go = |token: &str, location: &TokenLocation| match verified {
        _ if has_audience => true,
        Some(verified) if verified == token => !binding.forward_credentials,
        _ if binding.trust.is_named_by(token, &target.snapshot.tokens) => true,
        // Behind a login, a header's token without an issuer's prefix may be the application's own.
        _ => {
            binding.trust.is_opaque(token)
                && (provider.is_none() || !matches!(location, TokenLocation::Header { .. }))
        }
    };
    let mut token_cookies = SmallVec::<[&str; 2]>::new();
    for found in binding.trust.presented(request) {
        let is_verified = !found.is_ambiguous && found.tokens.first() == verified.as_ref();
        match (found.location, found.tokens.iter().any(|token| must_go(token, found.location))) {
            (TokenLocation::Header { name, .. }, true) => changes.strip(name),
            (TokenLocation::Cookie { name }, true) => token_cookies.push(name),
            // Whatever else stands there goes, since a backend may decode it into a token.
            (TokenLocation::Query { name }, goes) if goes || !is_verified => {
                let earlier = changes.set.iter().find(|(set, _)| set == PATH).map(|(_, target)| &**target);
                changes.put(PATH, query::without(earlier.unwrap_or(request.target), name));
            }
            // A forwarded token may sit in a header with the identity prefix, such as X-Auth-Token.
            (TokenLocation::Header { name, .. }, false) if is_verified => {
                changes.remove.retain(|removed| !removed.eq_ignore_ascii_case(name));
            }
            (_, false) | (TokenLocation::Query { .. }, _) => {}
        }
    }
    // A domain's session cookie comes to all of its hosts, whoever their provider is.
    let shared = &target.snapshot.bindings.shared_cookies;
    let is_credential = |cookie: &cookies::Cookie<'_>| {
        token_cookies.contains(&cookie.name)
            || (!shared.is_empty() && crate::session::is_part_of(shared, cookie.name))
            || provider.is_some_and(|provider| provider.owns_cookie(cookie.name))
    };
    let may_have_some = !token_cookies.is_empty() || provider.is_some() || !shared.is_empty();
    if may_have_some && request.cookies().any(|cookie| is_credential(&cookie)) {
        match cookies::without(request.cookies(), is_credential) {
            rest if rest.is_empty() => changes.strip("cookie"),
            rest => changes.set.push(("cookie".into(), HeaderText::Plain(rest.into()))),
        }
    }
}
