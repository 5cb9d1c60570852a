//! Bindings, path patterns, conditions, scripts and routes. Nothing here does I/O or reads a clock.

mod binding;
mod compile;
mod conditions;
mod headers;
mod index;
mod lookalikes;
mod pattern;
mod resource;
mod revocations;
mod routes;
mod rule;
mod script;
mod table;
mod trace;

pub use binding::{Binding, MatchedPolicies};
pub use compile::Globals;
pub use conditions::Subject;
pub use headers::{OVERRIDES, header_name};
pub use resource::METADATA_PATH;
pub use revocations::{Revocation, Revocations, SESSION_ID_LIFETIME, StoredAs};
pub use routes::Route;
pub use rule::{Methods, Rank};
pub use table::{BindingTable, parse_hostname};
pub use trace::Trace;
