//! What of a provider's answer goes into the cookie, which has little room.

use std::collections::BTreeSet;
use std::time::SystemTime;

use tracing::warn;

use super::oauth::Tokens;
use super::{Provider, proto};
use crate::clock::millis;
use crate::jwt::{Claims, parse_object};

/// Claims that nothing reads are kept up to this many bytes together, so that a new rule rarely needs a new login.
const ROOM_FOR_UNREAD_CLAIMS: usize = 2 << 10;
/// What six cookies hold before sealing.
const ROOM_FOR_SESSION: usize = 17_500;

impl proto::Session {
    pub(super) fn parsed_claims(&self) -> Claims {
        parse_object(self.claims.as_bytes()).unwrap_or_default()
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
        self.omitted_claims = omitted.into_iter().filter(|name| !claims.contains_key(name)).collect();
        self.claims = serde_json::Value::Object(claims).to_string();
        self.confirmed_at = millis(now);
    }
}

impl Provider {
    /// The ID token repeats every claim, however large, and is needed only to sign out.
    pub(super) fn keep_id_token(&self, message: &mut proto::Session, tokens: Tokens) {
        if let Some(token) = tokens.id_token.filter(|_| self.keeps_id_token) {
            message.id_token = token;
        }
        if !message.id_token.is_empty() && prost::Message::encoded_len(message) > ROOM_FOR_SESSION {
            warn!("an ID token is too large for its session, so signing out will not reach the provider");
            message.id_token.clear();
        }
    }
}
