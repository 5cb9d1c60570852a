//! Portcullis is an external authorization server for Envoy.
//!
//! Its interface is the `portcullis` binary and the configuration file. The library offers one thing:
//! [`backend`], with which a service checks the tokens that Portcullis mints for it.

// Nothing that a client sends may panic the server.
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![cfg_attr(not(test), deny(clippy::string_slice))]

mod authorization;
pub mod backend;
mod cli;
mod clock;
mod config;
mod control;
mod engine;
#[cfg(any(fuzzing, test))]
#[doc(hidden)]
pub mod fuzz;
mod gate;
mod generate;
mod hook;
mod identity;
mod input;
mod jwt;
mod mint;
mod outbound;
mod policy;
mod reply;
mod request;
mod session;
mod snapshot;
mod telemetry;
mod transport;

#[doc(hidden)]
pub use cli::run_command_line;
