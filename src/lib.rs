//! Portcullis is an external authorization server for Envoy.
//!
//! Its interface is the `portcullis` binary and the configuration file. The library offers one thing:
//! [`backend`], with which a service checks the tokens that Portcullis mints for it. Such a service
//! should set `default-features = false`, which leaves out the server and most of its dependencies.

// Nothing that a client sends may panic the server.
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![cfg_attr(not(test), deny(clippy::string_slice))]
#![cfg_attr(
    not(feature = "server"),
    expect(
        dead_code,
        unused_imports,
        reason = "the verifier uses only a part of the modules that it shares"
    )
)]

mod authorization;
pub mod backend;
mod clock;
mod input;
mod jwt;
mod outbound;
mod reply;
mod text;
mod waiting;

#[cfg(feature = "server")]
mod acme;
#[cfg(feature = "server")]
mod analysis;
#[cfg(feature = "server")]
mod certificates;
#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod control;
#[cfg(feature = "server")]
mod counted;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod embedded;
#[cfg(feature = "server")]
mod engine;
#[cfg(all(feature = "server", any(fuzzing, test)))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "server")]
mod gate;
#[cfg(feature = "server")]
mod generate;
#[cfg(feature = "server")]
mod hook;
#[cfg(feature = "server")]
mod identity;
#[cfg(feature = "server")]
mod mint;
#[cfg(feature = "server")]
mod policy;
#[cfg(feature = "server")]
mod rate_limit;
#[cfg(feature = "server")]
mod request;
#[cfg(feature = "server")]
mod session;
#[cfg(feature = "server")]
mod snapshot;
#[cfg(feature = "server")]
mod telemetry;
#[cfg(feature = "server")]
mod transport;
#[cfg(feature = "server")]
mod wire;
#[cfg(feature = "server")]
mod xds;

#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::run_command_line;
