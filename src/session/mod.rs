//! Browser login: the way to the provider and back, and the sealed cookie that results.

mod browser;
mod cleanup;
mod client;
mod contents;
mod domain;
mod github;
mod graph;
mod idle;
mod jar;
mod login;
mod logout;
mod needs;
mod oauth;
mod oidc;
mod provider;
mod refresh;
mod relay;
mod seal;
mod sign_out;
mod store;

pub use browser::{Browser, DEFAULT_PREFIX, parse_prefix};
pub use domain::parse_cookie_domain;
pub use jar::is_part_of;
pub use login::{Completed, LoginStart, Restart};
pub use needs::{Keeping, Needs};
pub use provider::{Provider, Providers};
pub use relay::{claimed_authority, parse_callback_host};
pub use seal::{Sealer, random_secret, random_text};
pub use store::{Resumed, Session, SessionCache};

mod proto {
    include!(concat!(env!("OUT_DIR"), "/portcullis.v1.rs"));

    /// Prost requires `Debug`. This one shows no field.
    macro_rules! opaque {
        ($($message:ident),*) => {$(
            impl std::fmt::Debug for $message {
                fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    out.write_str(stringify!($message))
                }
            }
        )*};
    }
    opaque!(Session, PartialGroups, Activity, Login);
}
