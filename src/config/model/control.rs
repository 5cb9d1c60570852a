//! The `control` section.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Tls, seconds};
use crate::config::values::{Listen, Secret, Secrets, Span};

/// The control plane or, with `url`, how to follow one.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Control {
    /// Where the admin API is served. Default: `127.0.0.1:9193`.
    pub listen: Option<Listen>,
    /// `sqlite://PATH` or `postgres://…`. Default: `sqlite://portcullis.db`.
    pub store: Option<Secret>,
    /// A token that may do everything.
    pub admin_token: Option<Secret>,
    /// TLS on the admin API.
    pub tls: Option<Tls>,
    /// The admin API to follow.
    pub url: Option<String>,
    /// The follower's token for it.
    pub token: Option<Secret>,
    /// The only authorities that a follower trusts for it.
    pub ca_file: Option<PathBuf>,
    /// Where a follower keeps its last state, to restart from.
    pub cache_file: Option<PathBuf>,
    /// Where sign-outs wait while the store is down. Default: beside the cache file or the SQLite database.
    pub outbox_file: Option<PathBuf>,
    /// How often to look for changes whose event was lost.
    #[serde(default = "seconds::<30>")]
    pub poll: Span,
    /// 32 bytes in base64, or a list of such keys, of which the first encrypts and all decrypt. Default: a key
    /// file that is made beside the database or the cache file.
    pub encryption_key: Option<Secrets>,
    /// How long audit rows, and users who are no longer seen, are kept. Default: for ever.
    pub retention: Option<Span>,
}

/// How a binding appears on `/__proxy/apps`.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Portal {
    /// Default: the binding's name.
    pub title: Option<String>,
    /// One line that describes the application.
    pub description: Option<String>,
    /// An image to show beside it.
    pub icon_url: Option<String>,
}
