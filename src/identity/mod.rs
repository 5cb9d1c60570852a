//! From a token to an [`Identity`]: keys, signatures, claim mapping and the cache of verified tokens.

mod api_keys;
mod cache;
mod claim_name;
mod claims;
mod claims_read;
mod confirmation;
mod dpop;
mod fingerprint;
pub mod header_text;
mod introspection;
mod issue_time;
mod issuer;
mod locations;
mod login_event;
mod replay;
mod resources;
mod sketch;
mod template;
mod trust;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use compact_str::CompactString;
use serde_json::Value;

pub use api_keys::{
    API_KEY_HEADER, API_KEY_ISSUER, API_KEY_PREFIX, AcceptedKeys, ApiKey, ApiKeys, PresentedKey,
};
pub use cache::TokenCache;
pub use claim_name::ClaimName;
pub use claims::{EmailTrust, GROUP_POINTERS, Mapping, Sources};
pub use claims_read::ClaimsRead;
pub use confirmation::Confirmation;
pub use dpop::PROOF_HEADER;
pub use fingerprint::{Fingerprint, fingerprint};
pub use issuer::{Issuer, Issuers};
pub use locations::{FoundTokens, TokenLocation};
pub use login_event::{LOGIN_CLAIMS, LoginEvent};
pub use resources::ResourceIdentifiers;
pub use sketch::Sketch;
pub use trust::{Presented, TrustedIssuers};

use crate::jwt::{Claims, Packed};

/// Who is asking. The private field keeps every other module from making one.
pub struct Identity {
    /// The issuer's name in the configuration.
    pub issuer: Arc<str>,
    /// Short text is kept in place, so that a new token costs few allocations.
    pub user: CompactString,
    /// Never an address that the provider marked as unverified.
    pub email: Option<CompactString>,
    /// It had an address, which was dropped.
    pub has_unverified_email: bool,
    pub name: Option<CompactString>,
    /// `None` when the token says that its groups were left out.
    pub groups: Option<Vec<CompactString>>,
    /// `groups` has only those that the configuration names, since all of them would not fit the session.
    pub has_partial_groups: bool,
    pub roles: Vec<CompactString>,
    pub scopes: Vec<CompactString>,
    pub attributes: Claims,
    /// By audience. They are read when a backend's token first needs them.
    permissions: OnceLock<Vec<(String, Vec<String>)>>,
    /// Text or a number, as the token has it.
    pub tenant: Option<Value>,
    pub authz_version: Option<Value>,
    /// The provider's id for the login.
    pub session_id: Option<String>,
    pub login: LoginEvent,
    /// What its token is bound to. The gate accepts the identity only once that has been proved.
    pub confirmation: Option<Box<Confirmation>>,
    pub is_session: bool,
    /// When the token or the session ends, in seconds since 1970.
    pub ends_at: u64,
    /// When the token was issued or the session began, in milliseconds since 1970. 0 if it does not say.
    pub issued_at: u64,
    /// When and for which providers the control plane was told of this user.
    pub reported: AtomicU64,
    pub sources: Arc<Sources>,
    claims: Packed,
    encoded: OnceLock<header_text::EncodedFields>,
}

/// Whether a list of an identity's, such as its groups, has this name.
pub fn holds(list: &[CompactString], name: &str) -> bool {
    list.iter().any(|held| held == name)
}

impl Identity {
    pub fn claims(&self) -> &Claims {
        self.claims.unpacked()
    }

    /// Whether a copy of its credential would be enough to pass for it, outside a browser.
    pub fn is_bearer(&self) -> bool {
        !self.is_session && self.confirmation.as_ref().is_none_or(|confirmation| confirmation.is_ignored)
    }

    pub fn authz_number(&self) -> Option<i64> {
        crate::jwt::scalar_text(self.authz_version.as_ref()?)?.parse().ok()
    }

    pub fn permissions_for(&self, audience: &str) -> &[String] {
        let all = self.permissions.get_or_init(|| self.sources.permissions_in(&self.claims));
        all.iter().find(|(name, _)| name == audience).map_or(&[], |(_, list)| list)
    }

    /// Roughly the memory that it takes in a cache. The other fields repeat about half of the claims.
    pub fn weight(&self) -> usize {
        const OVERHEAD: usize = 940;
        const PARSED_KEY: usize = 2048;
        OVERHEAD + self.claims.weight * 3 / 2 + self.confirmation.as_ref().map_or(0, |_| PARSED_KEY)
    }
}
