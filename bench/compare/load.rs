//! Sends one contender its requests, and checks each answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::Request;
use portcullis_bench::client::Client;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::job::Ask;
use crate::wire::Wire;

pub const RATE: u32 = 1000;

#[derive(Clone)]
pub struct Load {
    pub wire: Wire,
    pub port: u16,
    /// `None` where either answer is right.
    pub expects_allow: Option<bool>,
    requests: Arc<Vec<Request<Bytes>>>,
    next: Arc<AtomicUsize>,
}

impl Load {
    pub fn new(wire: Wire, port: u16, asks: &[Ask]) -> Result<Self> {
        let requests = Arc::new(asks.iter().map(|ask| wire.request(ask)).collect::<Result<_>>()?);
        Ok(Self { wire, port, expects_allow: Some(true), requests, next: Arc::default() })
    }

    /// As fast as it goes, until `most` requests or the time is up. Returns how many there were.
    pub async fn saturate(&self, most: usize, time: Duration) -> Result<usize> {
        self.saturate_on(&mut self.connect().await?, most, time).await
    }

    pub async fn connect(&self) -> Result<Vec<Client>> {
        self.wire.connect(self.port).await
    }

    /// Like `saturate`, on connections that are open already and stay so.
    pub async fn saturate_on(&self, clients: &mut Vec<Client>, most: usize, time: Duration) -> Result<usize> {
        let (first, deadline, mut workers) =
            (self.next.load(Ordering::Relaxed), Instant::now() + time, JoinSet::new());
        for mut client in clients.drain(..) {
            let load = self.clone();
            workers.spawn(async move {
                while load.next.load(Ordering::Relaxed) - first < most && Instant::now() < deadline {
                    load.send_next(&mut client).await?;
                }
                anyhow::Ok(client)
            });
        }
        *clients = workers.join_all().await.into_iter().collect::<Result<_>>()?;
        Ok(self.next.load(Ordering::Relaxed) - first)
    }

    /// `count` requests at [`RATE`] a second, on 64 streams so that a slow answer holds up no other.
    /// Returns their times in microseconds.
    pub async fn pace(&self, count: u32) -> Result<Vec<f64>> {
        let (clients, mut workers) = (self.connect().await?, JoinSet::new());
        let (started, step) = (Instant::now() + Duration::from_millis(20), clients.len());
        for (first, mut client) in (0..).zip(clients) {
            let load = self.clone();
            workers.spawn(async move {
                let mut times = Vec::new();
                for number in (first..count).step_by(step) {
                    tokio::time::sleep_until(started + Duration::from_secs(1) * number / RATE).await;
                    let sent = Instant::now();
                    load.send_next(&mut client).await?;
                    times.push(sent.elapsed().as_secs_f64() * 1e6);
                }
                anyhow::Ok(times)
            });
        }
        Ok(workers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }

    async fn send_next(&self, client: &mut Client) -> Result<()> {
        let request = &self.requests[self.next.fetch_add(1, Ordering::Relaxed) % self.requests.len()];
        let response = client.send(request.clone()).await?;
        ensure!(self.expects_allow != Some(!self.wire.is_allowed(&response)), "a wrong answer: {response:?}");
        Ok(())
    }
}

pub fn quantile(values: &[f64], fraction: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(((sorted.len() as f64 - 1.0) * fraction).round() as usize).copied().unwrap_or(f64::NAN)
}
