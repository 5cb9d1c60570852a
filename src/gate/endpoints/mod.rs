//! The addresses under `/__proxy/`, which we answer ourselves on a binding where people log in.

mod login;
mod logout;
mod user_pages;

use std::borrow::Cow;

use http::StatusCode;

pub use logout::{LOGOUT_BYTES, LOGOUT_ENDPOINT};

use super::log_entry::LogEntry;
use super::refusal::Refused;
use super::target::Target;
use crate::reply::{Notice, Reason, Response};
use crate::request::{Origin, is_local_path};
use crate::session::Browser;

/// A request for one of these addresses, with a well-formed host.
struct Endpoint<'e, 'a> {
    target: &'e Target<'a>,
    browser: &'e Browser,
    origin: Origin<'e>,
}

pub async fn serve<'a>(
    target: &Target<'a>,
    browser: &Browser,
    name: &str,
    log: &mut LogEntry<'a>,
) -> Result<Response, Refused<'a>> {
    let malformed = || Reason::InvalidRequest.because_publicly("the Host header is malformed");
    let origin = browser.origin(target.request, target.host.as_deref().ok_or_else(malformed)?);
    let endpoint = Endpoint { target, browser, origin };
    match (name, browser.provider()) {
        ("sign-in", _) => Ok(endpoint.sign_in().await?),
        ("callback", Some(provider)) => endpoint.callback(provider, log).await,
        ("sign-out", Some(provider)) => Ok(endpoint.sign_out(provider, log).await),
        ("signed-out", Some(_)) => Ok(endpoint.signed_out()),
        (LOGOUT_ENDPOINT, Some(provider)) => Ok(endpoint.back_channel_logout(provider).await?),
        ("apps", _) => endpoint.for_caller(log, |caller, _| Ok(endpoint.portal(caller))).await,
        ("userinfo", _) => endpoint.for_caller(log, |caller, _| Ok(endpoint.userinfo(caller))).await,
        ("cleanup", _) => endpoint.for_caller(log, |caller, trace| endpoint.cleanup(caller, trace)).await,
        _ => Err(Reason::NotFound.because(format!("there is no such page under {}", browser.prefix)).into()),
    }
}

impl<'a> Endpoint<'_, 'a> {
    /// A query parameter, if it is a path on this host.
    fn local_parameter(&self, name: &str) -> Option<Cow<'a, str>> {
        self.target.request.query(name).filter(|path| is_local_path(path))
    }

    fn clear_storage_then_go(&self, destination: String) -> Response {
        let storage_keys = self.browser.cleanup.storage_keys.clone();
        if storage_keys.is_empty() {
            return Response::redirect(destination);
        }
        let notice = Notice {
            title: "One moment",
            message: "You will be taken on automatically.".into(),
            actions: vec![("Continue", destination)],
            storage_keys,
            continues: true,
            ..Notice::default()
        };
        self.target.snapshot.branding.notice(StatusCode::OK, &notice)
    }
}
