//! The demo's identity provider and backend, which run inside this process.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpListener;

use super::backend;
use super::provider::Provider;
use crate::config::Listen;
use crate::transport::cannot_listen;

pub struct Services {
    pub provider: Arc<Provider>,
    pub provider_port: u16,
    pub backend_port: u16,
}

impl Services {
    /// The port 0 stands for any that is free.
    pub async fn start(provider_port: u16, backend_port: u16) -> anyhow::Result<Self> {
        let (provider_socket, provider_port) = listen("--provider-port", provider_port).await?;
        let (backend_socket, backend_port) = listen("--backend-port", backend_port).await?;
        let provider = Provider::new(format!("http://127.0.0.1:{provider_port}"))?;
        tokio::spawn(axum::serve(provider_socket, provider.clone().router()).into_future());
        tokio::spawn(axum::serve(backend_socket, backend::router()).into_future());
        Ok(Self { provider, provider_port, backend_port })
    }
}

/// Only on loopback, since the identity provider vouches for whoever asks.
async fn listen(flag: &str, port: u16) -> anyhow::Result<(TcpListener, u16)> {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let socket = TcpListener::bind(address)
        .await
        .map_err(|error| cannot_listen(flag, &Listen::Tcp(address), &error))?;
    let port = socket.local_addr()?.port();
    Ok((socket, port))
}
