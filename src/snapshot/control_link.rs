//! A snapshot's way to the control plane. Decisions write only to these bounded queues.

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use crate::identity::Identity;
use crate::policy::Revocation;

#[derive(Clone)]
pub struct ControlLink {
    /// Until then, neither the bindings nor the revocations are known.
    pub has_state: bool,
    pub seen: mpsc::Sender<Arc<Identity>>,
    /// The sender hears back once the revocation is stored.
    pub revoked: mpsc::Sender<(Revocation, oneshot::Sender<()>)>,
}

impl ControlLink {
    pub fn revoke(&self, revocation: Revocation) -> oneshot::Receiver<()> {
        let (stored, wait) = oneshot::channel();
        if self.revoked.try_send((revocation, stored)).is_err() {
            warn!("a session could not be revoked: too many revocations wait for the control plane");
        }
        wait
    }
}
