//! The fourth step: who is asking. The first credential that is present decides, and no other is tried.

use std::sync::Arc;

use super::caller::{Caller, Credential};
use super::log_entry::{Assumed, LogEntry, Mode};
use super::refusal::{Failure, LoginCause};
use super::target::Target;
use crate::identity::{AcceptedKeys, Confirmation, FoundTokens, Presented, PresentedKey, TokenLocation};
use crate::reply::{Denial, Reason};
use crate::session::{Browser, Provider, Resumed, Session};
use crate::snapshot::Snapshot;

/// An anonymous request is not refused here, since its policy may be public.
pub struct Authentication<'a> {
    /// The error says why the request is anonymous.
    pub caller: Result<Caller<'a>, Failure>,
    /// The Set-Cookie lines of a refresh.
    pub cookies: Vec<String>,
}

pub async fn authenticate<'a>(target: &Target<'a>, log: &mut LogEntry<'a>) -> Authentication<'a> {
    let mut cookies = Vec::new();
    let caller = match target.mode.assumed() {
        Some(Assumed::ApiKey(name)) => {
            let no_keys = || Reason::InvalidToken.because("this binding has no `api_keys`");
            let keys = target.vhost.binding.api_keys.as_ref().ok_or_else(no_keys);
            keys.and_then(|keys| accept_key(target, keys.assume(name))).map_err(Failure::from)
        }
        Some(Assumed::Claims(claims)) => {
            let identity = target.vhost.assume(claims, &target.snapshot.bindings.resources, target.now);
            let caller = identity.map(|identity| Caller { identity, credential: Credential::Assumed });
            caller.and_then(|caller| check_revocation(target, caller)).map_err(Failure::from)
        }
        None => first_credential(target, &mut cookies, log).await,
    };
    log.trace.note("identity", || match &caller {
        Ok(Caller { identity, .. }) => format!("`{}`, from the issuer `{}`", identity.user, identity.issuer),
        Err(failure) => format!("none: {}", failure.denial.cause),
    });
    log.identity = caller.as_ref().ok().map(|caller| caller.identity.clone());
    log.revoked = target.revoked.get().cloned();
    Authentication { caller, cookies }
}

/// API keys come first, then tokens in headers and in the query, then our session, and then other cookies.
async fn first_credential<'a>(
    target: &Target<'a>,
    cookies: &mut Vec<String>,
    log: &mut LogEntry<'a>,
) -> Result<Caller<'a>, Failure> {
    let (vhost, trust) = (target.vhost, &target.vhost.binding.trust);
    if let Some(key) = vhost.binding.api_keys.as_ref().and_then(|keys| keys.presented(target.request).next())
    {
        log.trace.note("identity", || format!("an API key is in the `{}` header", key.header));
        return Ok(accept_key(target, key)?);
    }
    let is_cookie = |found: &FoundTokens<'_>| matches!(found.location, TokenLocation::Cookie { .. });
    // Behind a login, applications often send a bearer token of their own.
    let is_ours = |found: &FoundTokens<'_>| {
        vhost.provider().is_none()
            || !matches!(found.location, TokenLocation::Header { .. })
            || found.tokens.iter().any(|token| trust.is_named_by(token, &target.snapshot.tokens))
    };
    let found = trust.presented(target.request).find(is_ours);
    if let Some(found) = found.as_ref().filter(|found| !is_cookie(found)) {
        return verify_token(target, found, log).await.map_err(|denial| with_advice(target, denial).into());
    }
    if let Some(browser) = &vhost.browser
        && let Some((provider, session)) = browser.provider().zip(target.open_session())
    {
        check_websocket_origin(target)?;
        log.trace.note("identity", || "the request has a session".into());
        return resume(target, (browser, provider), session, cookies).await;
    }
    let Some(found) = found else {
        let denial = Reason::NoCredentials.because("the request has no credentials");
        return Err(Failure::needing_login(denial, LoginCause::NoCredentials));
    };
    check_websocket_origin(target)?;
    verify_token(target, &found, log).await.map_err(|denial| match denial.reason {
        Reason::TokenExpired | Reason::Revoked => Failure::needing_login(denial, LoginCause::SessionEnded),
        _ => denial.into(),
    })
}

fn accept_key<'a>(target: &Target<'a>, key: PresentedKey<'_>) -> Result<Caller<'a>, Denial> {
    let credential = Credential::ApiKey(key.header);
    check_revocation(target, Caller { identity: key.identity(target.now)?, credential })
}

async fn verify_token<'a>(
    target: &Target<'a>,
    found: &FoundTokens<'a>,
    log: &mut LogEntry<'a>,
) -> Result<Caller<'a>, Denial> {
    log.trace.note("identity", || format!("a token is in {}", found.location));
    let (Snapshot { tokens, bindings, load_balancers, server, .. }, request) =
        (target.snapshot, target.request);
    let token = found.only()?;
    let presented =
        Presented { token, location: found.location, is_dpop: found.is_dpop, request, load_balancers };
    let identity =
        target.vhost.binding.trust.identify(presented, tokens, &bindings.resources, target.now).await?;
    let check =
        |bound: &Confirmation| bound.check(token, request, server.trust_client_cert_header, target.now);
    let proof = identity.confirmation.as_deref().map(check).transpose()?.flatten();
    // Nothing may leave the worker after this, or the second attempt would find the proof spent.
    if let Some(proof) =
        proof.filter(|_| matches!(target.mode, Mode::Live | Mode::Again { is_proof_spent: false }))
    {
        proof.spend(target.now)?;
        log.is_proof_spent = true;
    }
    check_revocation(target, Caller { identity, credential: Credential::Token(token) })
}

/// A page that sends a token of its own beside our session is refused for that token, which surprises people.
fn with_advice(target: &Target<'_>, mut denial: Denial) -> Denial {
    const ADVICE: &str = "`issuers: []`";
    if denial.reason == Reason::InvalidToken
        && !denial.cause.contains(ADVICE)
        && target.open_session().is_some()
    {
        let cause = &denial.cause;
        denial.cause = format!(
            "{cause}. The request also has a session; if the token is the application's own, set {ADVICE} on the binding"
        )
        .into();
    }
    denial
}

async fn resume<'a>(
    target: &Target<'a>,
    (browser, provider): (&Browser, &Arc<Provider>),
    session: Arc<Session>,
    cookies: &mut Vec<String>,
) -> Result<Caller<'a>, Failure> {
    // Revocation is checked before a refresh too, which would drop a revoked group and spend the refresh token.
    let caller = accept_session(target, browser, session.clone())?;
    let (now, is_dry_run) = (target.now, target.mode.is_dry_run());
    let renewed_use = provider.note_use(&session, target.request, now);
    cookies.extend(renewed_use.map_err(|denial| Failure::needing_login(denial, LoginCause::SessionEnded))?);
    if provider.is_fresh(&session, &browser.needs, now)
        || (is_dry_run && provider.is_live(&session, &browser.needs, now))
    {
        return Ok(caller);
    }
    // A dry run must not use up the browser's refresh token.
    let resumed = match is_dry_run {
        true => Resumed::Ended,
        false => {
            crate::waiting::leave_worker().await;
            let (keeping, cache) = (target.keeping(browser), &target.snapshot.sessions);
            Box::pin(provider.renew(session, &keeping, target.request, cache, now)).await
        }
    };
    let (login_cause, cause) = match resumed {
        Resumed::Live(session, lines) => {
            cookies.extend(lines);
            return accept_session(target, browser, session);
        }
        Resumed::Failed(denial, lines) => {
            cookies.extend(lines);
            return Err(denial.into());
        }
        Resumed::Ended => (LoginCause::SessionEnded, "the session has ended".into()),
        Resumed::Refused(denial) => {
            (LoginCause::RefreshRefused, format!("the session was not renewed: {}", denial.cause))
        }
    };
    Err(Failure::needing_login(Reason::TokenExpired.because(cause), login_cause))
}

fn accept_session<'a>(
    target: &Target<'a>,
    browser: &Browser,
    session: Arc<Session>,
) -> Result<Caller<'a>, Failure> {
    let is_whole = session.check_holds(&browser.needs);
    check_revocation(target, Caller::of_session(session))
        .and_then(|caller| is_whole.map(|()| caller))
        .map_err(|denial| Failure::needing_login(denial, LoginCause::SessionEnded))
}

/// Also refuses whoever poses as an API key, and tells the control plane of a user that it may not have seen yet.
pub fn check_revocation<'a>(target: &Target<'_>, caller: Caller<'a>) -> Result<Caller<'a>, Denial> {
    let (snapshot, identity) = (target.snapshot, &caller.identity);
    if target.vhost.binding.api_keys.is_some() && !matches!(caller.credential, Credential::ApiKey(_)) {
        AcceptedKeys::check_not_posing(identity)?;
    }
    if let Some(link) = snapshot.link.as_ref().filter(|_| !target.mode.is_dry_run()) {
        link.note_visit(identity, &target.vhost.binding, target.now);
    }
    let outcome =
        snapshot.revocations.check(identity, caller.session().map(Session::id), Some(&target.vhost.binding));
    outcome.inspect_err(|_| _ = target.revoked.set(identity.clone()))?;
    Ok(caller)
}

/// Browsers send cookies with any site's WebSocket, and apply no CORS to it.
fn check_websocket_origin(target: &Target<'_>) -> Result<(), Denial> {
    let request = target.request;
    if request.is_websocket()
        && !target.host.as_ref().is_some_and(|host| request.header_is_on("origin", host))
    {
        return Err(Reason::CrossOrigin.because("a WebSocket with a cookie needs an Origin on the same host"));
    }
    Ok(())
}
