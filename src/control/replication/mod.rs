//! How the stored state reaches each node's snapshot, and how sign-outs and users find their way back.

pub mod cache_file;
pub mod finding;
pub mod follower;
mod history;
pub mod leader;
pub mod merged;
pub mod outbox;
pub mod replica;
pub mod reports;
pub mod source;
