//! Signing out in the browser: our cookies go, and the provider is asked to end its own session.

use url::Url;

use super::provider::Kind;
use super::{Provider, Session};
use crate::config::{Checker, KeyPath};
use crate::request::{Origin, encode_component};

/// Where the browser goes to sign out at the provider.
pub enum SignOutAddress {
    Discovered,
    Template(String),
    Nowhere,
}

impl SignOutAddress {
    pub fn compile(written: Option<&str>, at: &KeyPath, checker: &mut Checker) -> Self {
        let Some(template) = written else { return Self::Discovered };
        if ["false", "no", "off"].contains(&template.to_lowercase().as_str()) {
            return Self::Nowhere;
        }
        // Two fillings must agree on the origin, or a placeholder would let a client choose it.
        let [one, other] = ["a", "b"].map(|text| fill(template, text, text));
        let origin = |text: &str| crate::outbound::parse_url(text).ok().map(|url| url.origin());
        if one.contains(['{', '}']) {
            checker.error(at, "the only placeholders are `{return}` and `{state}`");
        } else if origin(&one).is_none()
            || origin(&one) != origin(&other)
            || !one.bytes().all(|byte| byte.is_ascii_graphic())
        {
            checker
                .error(at, "expected `false`, or a URL such as https://login.example.com/logout?to={return}");
        }
        Self::Template(template.into())
    }
}

fn fill(template: &str, back: &str, state: &str) -> String {
    template.replace("{return}", &encode_component(back)).replace("{state}", &encode_component(state))
}

impl Provider {
    /// Set-Cookie lines that end the session in this browser, and where the provider ends its own.
    pub async fn sign_out(
        &self,
        session: Option<&Session>,
        (origin, prefix): (&Origin<'_>, &str),
        back_to: Option<&str>,
    ) -> (Vec<String>, Option<String>) {
        let (jar, _) = self.jar_for(origin.host);
        let names = jar.parts.iter().chain(self.idle_timeout.map(|_| &jar.activity));
        let cookies = names.map(|name| jar.expire(name)).collect();
        // The provider returns only to an address that it knows, so all else travels in `state`.
        let back = self.return_address(origin, prefix, "signed-out");
        let relayed = self.relay_state(origin, back_to.unwrap_or_default()).ok().flatten();
        let state = relayed.as_deref().or(back_to);
        let address = match &self.sign_out_address {
            SignOutAddress::Nowhere => None,
            SignOutAddress::Template(template) => Some(fill(template, &back, state.unwrap_or_default())),
            SignOutAddress::Discovered => {
                self.end_session_address(session, &back, state).await.map(Into::into)
            }
        };
        (cookies, address)
    }

    /// OpenID Connect RP-Initiated Logout 1.0.
    async fn end_session_address(
        &self,
        session: Option<&Session>,
        back: &str,
        state: Option<&str>,
    ) -> Option<Url> {
        let Kind::Oidc(oidc) = &self.kind else { return None };
        let hint = session.map(|session| session.message.id_token.as_str()).filter(|token| !token.is_empty());
        // A provider that needs the hint would show an error without it, as after a second click.
        if self.keeps_id_token && hint.is_none() {
            return None;
        }
        let mut url = oidc.endpoint("end_session_endpoint").await.ok()?;
        url.query_pairs_mut()
            .append_pair("client_id", &self.client.id)
            .append_pair("post_logout_redirect_uri", back)
            .extend_pairs(hint.map(|token| ("id_token_hint", token)))
            .extend_pairs(state.map(|state| ("state", state)));
        Some(url)
    }
}
