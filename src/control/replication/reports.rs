//! What a node tells the store about the requests that it has decided.

use serde::{Deserialize, Serialize};

use crate::control::store::objects::User;
use crate::policy::Revocation;

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Reports {
    pub users: Vec<User>,
    pub revocations: Vec<Revocation>,
}
