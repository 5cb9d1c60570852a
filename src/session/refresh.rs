//! One refresh at a time for each session, with its result shared.
//!
//! A refresh token may work only once, and a page sends many requests with the same cookie.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use tokio::sync::watch;

use super::needs::Keeping;
use super::oauth::Grant;
use super::{Provider, proto};

use crate::reply::{Denial, Reason};

/// From the moment at which a request first takes the outcome.
const SHARED_FOR: Duration = Duration::from_secs(30);
/// For an outcome that no request waited for. It may hold the only refresh token that still works.
const KEPT_UNCLAIMED_FOR: Duration = Duration::from_mins(10);
const MAX_REMEMBERED: usize = 10_000;

#[derive(Clone)]
pub enum Outcome {
    Renewed(proto::Session),
    Refused(Denial),
    /// With the session as it was but for a newer refresh token, if one was issued before the outage.
    Outage(Denial, Option<proto::Session>),
}

/// How much a request depends on its refresh.
#[derive(Clone, Copy)]
pub struct Urgency {
    /// How long after a refresh began a request still waits for it.
    patience: Duration,
    /// How long after an outage the provider is left alone.
    pause: Duration,
}

impl Urgency {
    /// The pause is only long enough to spare the provider a page's worth of requests.
    pub const NEEDED: Self = Self { patience: Duration::from_secs(9), pause: Duration::from_millis(500) };
    /// The session works without it, so a provider that hangs must not slow every request.
    pub const EARLY: Self = Self { patience: Duration::from_secs(2), pause: Duration::from_secs(10) };
}

struct Refresh {
    started: Instant,
    /// Once it is there: the outcome, and when it came.
    finished: watch::Sender<Option<(Outcome, Instant)>>,
    claimed: OnceLock<Instant>,
}

impl Refresh {
    fn is_remembered(&self) -> bool {
        match (&*self.finished.borrow(), self.claimed.get()) {
            (None, _) => true,
            (Some((Outcome::Outage(_, None), at)), _) => at.elapsed() < Urgency::EARLY.pause,
            (Some(_), Some(claimed)) => claimed.elapsed() < SHARED_FOR,
            (Some((_, at)), None) => at.elapsed() < KEPT_UNCLAIMED_FOR,
        }
    }
}

/// By the session's id and the time of the cookie that is being replaced.
#[derive(Default)]
pub struct Refreshes(Mutex<HashMap<(String, u64), Arc<Refresh>>>);

impl Refreshes {
    pub async fn join(
        &self,
        provider: &Arc<Provider>,
        (session, keeping): (&proto::Session, &Keeping),
        urgency: Urgency,
        now: SystemTime,
    ) -> Outcome {
        let outage = |cause| Outcome::Outage(Reason::ProviderUnavailable.because(cause), None);
        let Some(refresh) = self.find_or_start(provider, (session, keeping), urgency, now) else {
            return outage("there were more refreshes in 30 s than the limit of 10,000");
        };
        let mut finished = refresh.finished.subscribe();
        let finished = tokio::time::timeout_at(
            (refresh.started + urgency.patience).into(),
            finished.wait_for(Option::is_some),
        );
        let Some((outcome, _)) = finished.await.ok().and_then(|finished| finished.ok()?.clone()) else {
            return outage("the refresh has not finished");
        };
        refresh.claimed.get_or_init(Instant::now);
        outcome
    }

    fn find_or_start(
        &self,
        provider: &Arc<Provider>,
        (session, keeping): (&proto::Session, &Keeping),
        urgency: Urgency,
        now: SystemTime,
    ) -> Option<Arc<Refresh>> {
        let (key, mut rotated) = ((session.id.clone(), session.confirmed_at), None);
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = all.get(&key).filter(|known| known.is_remembered()) {
            match &*known.finished.borrow() {
                Some((Outcome::Outage(_, newer), at)) if at.elapsed() >= urgency.pause => {
                    rotated.clone_from(newer)
                }
                _ => return Some(known.clone()),
            }
        }
        all.retain(|_, known| known.is_remembered());
        if all.len() >= MAX_REMEMBERED && !all.contains_key(&key) {
            return None;
        }
        let rotated = rotated.filter(|newer| newer.refresh_token_issued_at > session.refresh_token_issued_at);
        let (provider, keeping, session) = (provider.clone(), keeping.clone(), session.clone());
        let refresh = Arc::new(Refresh {
            started: Instant::now(),
            finished: watch::Sender::new(None),
            claimed: OnceLock::new(),
        });
        all.insert(key, refresh.clone());
        let finished = refresh.finished.clone();
        // In a task of its own: if the proxy gives up on the request, the new refresh token must not be lost.
        tokio::spawn(async move {
            let outcome = match provider.refresh(rotated.clone().unwrap_or(session), &keeping, now).await {
                Outcome::Outage(denial, newest) => Outcome::Outage(denial, newest.or(rotated)),
                outcome => outcome,
            };
            finished.send_replace(Some((outcome, Instant::now())));
        });
        Some(refresh)
    }
}

impl Provider {
    async fn refresh(&self, mut session: proto::Session, keeping: &Keeping, now: SystemTime) -> Outcome {
        let failed = |denial: Denial, rotated| match denial.reason {
            Reason::ProviderUnavailable => Outcome::Outage(denial, rotated),
            _ => Outcome::Refused(denial),
        };
        let grant = Grant::Refresh { token: &session.refresh_token, earlier: &session.parsed_claims() };
        let (tokens, claims) = match self.redeem(grant, now).await {
            Ok(redeemed) => redeemed,
            Err(denial) => return failed(denial, None),
        };
        session.take_refresh_token(&tokens, now);
        match claims {
            Ok(claims) => session.take_claims(claims, |name| keeping.needs.claims.contains(name), now),
            Err(denial) => return failed(denial, Some(session)),
        }
        self.take_tokens(&mut session, tokens, (keeping, |kind| keeping.needs.token == Some(kind)), now);
        Outcome::Renewed(session)
    }
}
