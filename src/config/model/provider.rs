//! The `providers` and `branding` sections.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::seconds;
use crate::config::values::{Secret, Span};

/// A login client at an identity provider.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Provider {
    /// The name of an entry in `issuers`, for OpenID Connect.
    pub issuer: Option<String>,
    /// Log in with GitHub instead.
    pub github: Option<GitHub>,
    /// The client's id at the provider.
    pub client_id: Option<String>,
    /// The client's secret, unless it is a public client.
    pub client_secret: Option<Secret>,
    /// Default: `openid`, `email` and `profile`; for GitHub, `read:user`, `user:email` and `read:org`.
    pub scopes: Option<Vec<String>>,
    /// Further parameters for the authorization request, such as Google's `access_type`.
    #[serde(default)]
    pub authorization_parameters: BTreeMap<String, String>,
    /// 32 bytes each, in base64, as `portcullis keygen` makes them. New cookies are encrypted with the first, and cookies under any of them are accepted.
    pub cookie_secrets: Vec<Secret>,
    /// The start of our cookies' names. Default: `portcullis`.
    pub cookie_name: Option<String>,
    /// After this the session is refreshed, or ends if there is no refresh token.
    #[serde(default = "seconds::<3600>")]
    pub session_duration: Span,
    /// No refresh carries a session past this.
    #[serde(default = "seconds::<86_400>")]
    pub session_max_age: Span,
    /// Keeps the ID token in the session, for providers that ask for `id_token_hint` at sign-out.
    #[serde(default)]
    pub sign_out_hint: bool,
    /// For local work: `http://` callbacks, and cookies without `Secure`.
    #[serde(default)]
    pub insecure_http: bool,
}

/// Where GitHub is.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GitHub {
    /// Default: `https://github.com`.
    pub base_url: Option<String>,
    /// Default: `https://api.github.com`, or `/api/v3` below `base_url`.
    pub api_url: Option<String>,
}

/// How our pages present themselves.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Branding {
    /// The organisation's name.
    pub name: Option<String>,
    /// An image to show beside it.
    pub logo_url: Option<String>,
    /// Where people ask for help: a web page or a `mailto:` address.
    pub support_url: Option<String>,
}
