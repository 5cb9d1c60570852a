//! Browser login: the way to the provider and back, and the sealed cookie that results.

mod browser;
mod cleanup;
mod contents;
mod github;
mod jar;
mod login;
mod logout;
mod oauth;
mod oidc;
mod provider;
mod refresh;
mod seal;
mod store;

pub use browser::Browser;
pub use login::{Completed, LoginStart, Restart};
pub use provider::{Provider, Providers};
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
    opaque!(Session, Login);
}
