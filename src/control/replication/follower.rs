//! A node without a store: it follows the feed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::Method;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};
use tracing::error;

use super::replica::Replica;
use super::reports::{BATCH, Reports};
use crate::control::client::{self, ApiClient};
use crate::control::store::state::{Cursor, State, Update};
use crate::policy::Revocation;

/// The stream counts as dead after three missed keep-alives.
const SILENCE_LIMIT: Duration = Duration::from_secs(45);

pub struct Follower {
    pub replica: Arc<Replica>,
    api: ApiClient,
    first_token: String,
    turn: Mutex<()>,
}

pub async fn fetch(api: &ApiClient, token: &str, known: Option<&Cursor>) -> Result<Update> {
    let since = known.map(ToString::to_string);
    let query = Vec::from_iter(since.as_deref().map(|cursor| ("since", cursor)));
    let request = api.request(Method::GET, "/proxy/v1/config", &query, token)?;
    let response = timeout(Duration::from_secs(10), api.send(request))
        .await
        .context("no answer within the limit of 10 s")??;
    serde_json::from_slice(&client::body(response).await?)
        .ok()
        .context("the feed cannot be read; it may be from a newer release")
}

impl Follower {
    pub fn new(replica: Arc<Replica>, api: ApiClient, token: &str) -> Self {
        Self { replica, api, first_token: token.into(), turn: Mutex::new(()) }
    }

    /// It follows reloads, so that it can be rotated.
    fn token(&self) -> String {
        let snapshot = self.replica.gate.snapshot();
        snapshot
            .control
            .as_ref()
            .filter(|control| control.listen().is_none())
            .map_or(&self.first_token, |control| &control.token)
            .clone()
    }

    pub async fn sync(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let (known, _) = self.replica.current();
        let update = fetch(&self.api, &self.token(), known.cursor.as_ref()).await?;
        let found = update.cursor.revision;
        if let Some(cursor) =
            known.cursor.as_ref().filter(|cursor| update.is_complete && found < cursor.revision)
        {
            let remedy = "This follower hands in the sign-outs that it knew. Make lost revocations and other changes again";
            self.replica.alarms.rolled_back(cursor.revision, found, remedy);
            self.hand_in_endings(&known).await;
            self.replica.apply(fetch(&self.api, &self.token(), None).await?, None);
        } else {
            self.replica.apply(update, None);
        }
        Ok(())
    }

    /// A failure must not keep this follower from the store's later revocations, so it is only logged.
    async fn hand_in_endings(&self, known: &State) {
        let endings: Vec<_> = known.all::<Revocation>().filter(|entry| entry.is_ending()).collect();
        for batch in endings.chunks(BATCH) {
            let revocations = batch.iter().map(|&entry| Revocation::clone(entry)).collect();
            if let Err(cause) = self.send(&Reports { revocations, ..Reports::default() }).await {
                return error!("the sign-outs that the store has lost could not be handed in: {cause:#}");
            }
        }
    }

    async fn send(&self, reports: &Reports) -> Result<()> {
        let request = self.api.request(Method::POST, "/proxy/v1/reports", &[], &self.token())?;
        self.api.send(request.json(reports)).await.map(drop)
    }

    pub async fn report(&self, reports: &Reports) -> Result<()> {
        self.send(reports).await?;
        if reports.revocations.is_empty() { Ok(()) } else { self.sync().await }
    }

    /// Each event only triggers a fetch of the feed, so the stream is not parsed. The first event comes on connecting.
    pub async fn listen(self: Arc<Self>, changed: Arc<Notify>) {
        loop {
            if let Ok(request) = self.api.request(Method::GET, "/proxy/v1/events", &[], &self.token())
                && let Ok(Ok(mut stream)) =
                    timeout(SILENCE_LIMIT, self.api.send(request.timeout(Duration::from_hours(24)))).await
            {
                while let Ok(Ok(Some(_))) = timeout(SILENCE_LIMIT, stream.chunk()).await {
                    changed.notify_one();
                }
            }
            sleep(Duration::from_millis(500)).await;
        }
    }
}
