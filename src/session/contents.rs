//! What of a provider's answer goes into the cookie, which has little room.

use std::collections::BTreeSet;
use std::time::SystemTime;

use tracing::warn;

use super::needs::{Keeping, group_digest};
use super::oauth::Tokens;
use super::{Provider, proto};
use crate::clock::millis;
use crate::config::model::ForwardToken;
use crate::identity::GROUP_POINTERS;
use crate::jwt::{Claims, Decoded, parse_object, whole_seconds};

/// Claims that nothing reads are kept up to this many bytes together, so that a new rule rarely needs a new login.
const ROOM_FOR_UNREAD_CLAIMS: usize = 2 << 10;
/// What six cookies hold before sealing.
const ROOM_FOR_SESSION: usize = 17_500;

impl proto::Session {
    pub(super) fn parsed_claims(&self) -> Claims {
        parse_object(self.claims.as_bytes()).unwrap_or_default()
    }

    /// Those that a new session might leave out, unless it is told that a rule reads them.
    pub(super) fn large_claims(&self) -> impl Iterator<Item = String> + use<> {
        let is_large =
            |(_, value): &(String, serde_json::Value)| value.to_string().len() > ROOM_FOR_UNREAD_CLAIMS / 4;
        self.parsed_claims().into_iter().filter(is_large).map(|(name, _)| name)
    }

    pub(super) fn take_refresh_token(&mut self, tokens: &Tokens, now: SystemTime) {
        if let Some(token) = &tokens.refresh_token {
            self.refresh_token.clone_from(token);
        }
        let end = |seconds: u64| millis(now).saturating_add(seconds.saturating_mul(1000));
        self.refresh_token_issued_at = millis(now);
        self.refresh_token_expires_at = tokens.refresh_token_seconds().map_or(0, end);
    }

    /// Replaces the claims, and records the name of each that is left out or no longer came.
    pub(super) fn take_claims(
        &mut self,
        mut claims: Claims,
        is_read: impl Fn(&str) -> bool,
        now: SystemTime,
    ) {
        let earlier = self.parsed_claims();
        let mut omitted: BTreeSet<String> = earlier.keys().chain(&self.omitted_claims).cloned().collect();
        // What an earlier login kept, perhaps for another binding on this host, stays.
        let unread = claims.iter().filter(|(name, _)| !is_read(name) && !earlier.contains_key(*name));
        let mut unread: Vec<_> =
            unread.map(|(name, value)| (name.len() + value.to_string().len(), name.clone())).collect();
        unread.sort_unstable();
        let mut size = 0;
        for (bytes, name) in unread {
            size += bytes;
            if size > ROOM_FOR_UNREAD_CLAIMS {
                claims.shift_remove(&name);
                omitted.insert(name);
            }
        }
        // A pointer to the groups that no longer comes is no loss.
        omitted.retain(|name| !claims.contains_key(name) && !GROUP_POINTERS.contains(&name.as_str()));
        self.omitted_claims = omitted.into_iter().collect();
        self.partial_groups = None;
        self.claims = serde_json::Value::Object(claims).to_string();
        self.confirmed_at = millis(now);
    }
}

impl Provider {
    /// Keeps the tokens that `is_forwarded` picks or that were kept before, and then makes the session fit.
    pub(super) fn take_tokens(
        &self,
        message: &mut proto::Session,
        tokens: Tokens,
        (keeping, is_forwarded): (&Keeping, impl Fn(ForwardToken) -> bool),
        now: SystemTime,
    ) {
        let [forwards_id, forwards_access] = [ForwardToken::IdToken, ForwardToken::AccessToken]
            .map(|kind| is_forwarded(kind) || message.token(kind).is_some());
        let announced_end = tokens
            .access_token_seconds()
            .map(|seconds| millis(now).saturating_add(seconds.saturating_mul(1000)));
        let fits_a_header = |token: &String| token.bytes().all(|byte| byte.is_ascii_graphic());
        if let Some(token) = tokens.access_token.filter(|token| forwards_access && fits_a_header(token)) {
            message.access_token_expires_at =
                announced_end.into_iter().chain(end_of(&token)).min().unwrap_or(u64::MAX);
            message.access_token = token;
        }
        if let Some(token) = tokens.id_token.filter(|_| self.keeps_id_token || forwards_id) {
            message.id_token_expires_at = end_of(&token).filter(|_| forwards_id).unwrap_or(0);
            message.id_token = token;
        }
        let is_too_large = |message: &proto::Session| prost::Message::encoded_len(message) > ROOM_FOR_SESSION;
        if let Some(issuer) = self.issuer().filter(|_| self.reads_graph() && is_too_large(message)) {
            let mut claims = message.parsed_claims();
            let mut held = issuer.mapping.leave_out_groups(&mut claims);
            held.retain(|group| keeping.groups.binary_search(&group_digest(group)).is_ok());
            message.claims = serde_json::Value::Object(claims).to_string();
            message.partial_groups = Some(proto::PartialGroups { named: keeping.groups.clone(), held });
        }
        // The ID token repeats every claim, however large.
        if !message.id_token.is_empty() && !forwards_id && is_too_large(message) {
            warn!("an ID token is too large for its session, so signing out will not reach the provider");
            message.id_token.clear();
        }
    }
}

/// `None` for a token that is no JWT.
fn end_of(token: &str) -> Option<u64> {
    let decoded = Decoded::new(token).ok()?;
    Some(whole_seconds(decoded.parse().ok()?.payload.claims.get("exp")?)?.saturating_mul(1000))
}
