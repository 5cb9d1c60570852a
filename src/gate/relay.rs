//! A provider's `callback_host`, which passes a browser on to the host where it began, and to no other.

use http::StatusCode;

use super::target::Input;
use crate::reply::{Denial, Notice, Reason, Response};
use crate::request::{Origin, encode_component, host};
use crate::session::{DEFAULT_PREFIX, claimed_authority};

/// `None` for a request that is not for a callback host to answer. That host needs no binding.
pub fn serve(Input { snapshot, request, .. }: Input<'_>) -> Option<Result<Response, Denial>> {
    let bindings = &snapshot.bindings;
    if bindings.callback_hosts.is_empty() || !snapshot.has_state() {
        return None;
    }
    let endpoint = request
        .bare_path()
        .strip_prefix(DEFAULT_PREFIX)
        .filter(|name| matches!(*name, "callback" | "signed-out"))?;
    let here = host::normalize(request.authority).filter(|host| bindings.callback_hosts.contains(host))?;
    let state = request.query("state").unwrap_or_default();
    let authority = claimed_authority(&state).unwrap_or_default();
    let began_at = host::normalize(&authority);
    let login_of = |host: &str| {
        let browser = bindings.for_host(host).filter(|vhost| vhost.binding.enabled)?.browser.as_ref()?;
        Some((browser, browser.provider()?))
    };
    // The callback host may be an application's host too.
    let is_home = began_at.as_ref().is_none_or(|host| *host == here && endpoint == "callback");
    if is_home && login_of(&here).is_some_and(|(browser, _)| browser.prefix == DEFAULT_PREFIX) {
        return None;
    }
    if endpoint == "signed-out" && state.is_empty() {
        let notice =
            Notice { title: "Signed out", message: "You have signed out.".into(), ..Notice::default() };
        return Some(Ok(snapshot.branding.notice(StatusCode::OK, &notice)));
    }
    let pass_on = |host: &str| {
        // The seal opens only for the provider that this host has now.
        let (browser, provider) = login_of(host)?;
        let path = provider.open_relay_state(&state, &here)?;
        let query = match (endpoint, path.as_str()) {
            ("callback", _) => format!("?{}", request.target.split_once('?')?.1),
            (_, "") => String::new(),
            (_, path) => format!("?state={}", encode_component(path)),
        };
        Some(Response::redirect(
            Origin::new(browser.scheme(), &authority, host)
                .url(&(browser.endpoint(endpoint) + query.as_str())),
        ))
    };
    let refusal =
        || Reason::LoginFailed.because_publicly("it did not begin at a host that this address serves");
    Some(began_at.as_deref().and_then(pass_on).ok_or_else(refusal))
}
