//! One callback address for many hosts. `state` says where a login or a sign-out began, under a seal.
//!
//! It is a random text, the authority in base64, and the seal, with dots between them. The seal holds the path to
//! go to after a sign-out, and has the callback host and the first two parts as its associated data.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{DEFAULT_PREFIX, Provider, Sealer, random_text};
use crate::config::{Checker, KeyPath};
use crate::reply::Denial;
use crate::request::{Origin, host};

pub struct CallbackHost {
    /// With its port, if it has one.
    authority: String,
    pub host: String,
    sealer: Sealer,
}

/// Returns the host without its port.
pub fn parse_callback_host(text: &str) -> Result<String, String> {
    let host = host::normalize(text).map(String::from);
    host.ok_or_else(|| {
        format!("`{text}` is not one host; write it like auth.example.com, without a scheme or a path")
    })
}

impl CallbackHost {
    pub fn compile(text: &str, sealer: Sealer, at: &KeyPath, checker: &mut Checker) -> Option<Self> {
        Some(Self { host: checker.accept(at, parse_callback_host(text))?, authority: text.into(), sealer })
    }
}

/// Where a `state` says that it began. Nothing vouches for that yet.
pub fn claimed_authority(state: &str) -> Option<String> {
    let [random, authority, _] = state.splitn(3, '.').collect::<Vec<_>>()[..] else { return None };
    URL_SAFE_NO_PAD.decode(random).ok()?;
    String::from_utf8(URL_SAFE_NO_PAD.decode(authority).ok()?).ok()
}

impl Provider {
    /// The address of one of our endpoints that the provider is to send the browser back to.
    pub(super) fn return_address(&self, origin: &Origin<'_>, prefix: &str, endpoint: &str) -> String {
        match &self.callback_host {
            Some(CallbackHost { authority, host, .. }) => {
                Origin::new(self.scheme, authority, host).url(&format!("{DEFAULT_PREFIX}{endpoint}"))
            }
            None => origin.url(&format!("{prefix}{endpoint}")),
        }
    }

    /// `None` without a callback host.
    pub(super) fn relay_state(&self, origin: &Origin<'_>, path: &str) -> Result<Option<String>, Denial> {
        let Some(CallbackHost { host, sealer, .. }) = &self.callback_host else { return Ok(None) };
        let start = format!("{}.{}", random_text()?, URL_SAFE_NO_PAD.encode(origin.authority));
        Ok(Some(format!("{start}.{}", sealer.seal(&path.to_owned(), &format!("{host} {start}"))?)))
    }

    /// The sealed path, if this provider made the `state` for a callback at this host.
    pub fn open_relay_state(&self, state: &str, at: &str) -> Option<String> {
        let CallbackHost { host, sealer, .. } =
            self.callback_host.as_ref().filter(|callback| callback.host == at)?;
        let (start, sealed) = state.rsplit_once('.')?;
        sealer.open(sealed, &format!("{host} {start}"))
    }
}
