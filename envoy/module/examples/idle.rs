//! For the benchmark alone: a module that makes the same calls to Envoy as ours, and decides nothing.
//! It lets every request through, and shows how much of the module's cost is Envoy's own. If its `filter_config` is
//! `check`, it also checks one fixed signature for each request, which shows what that alone costs inside Envoy.

#[expect(unsafe_code, dead_code, reason = "Envoy's ABI is C, and this uses only a part of it")]
#[path = "../src/abi/mod.rs"]
mod abi;

mod filter {
    use std::hint::black_box;

    use aws_lc_rs::rand::SystemRandom;
    use aws_lc_rs::rsa::{KeyPair, KeySize};
    use aws_lc_rs::signature::{KeyPair as _, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256};

    use crate::abi::{Counter, Flow, Headers, Setup, Stream};

    /// As long as the signed part of the benchmark's tokens.
    const TEXT: [u8; 400] = [b'a'; 400];

    pub struct Route;
    #[derive(Clone, Copy)]
    pub struct Config(Counter, Option<&'static Signed>);
    pub struct Filter(Config);
    struct Signed(ParsedPublicKey, [u8; 256]);

    fn sign() -> Result<&'static Signed, Box<dyn std::error::Error>> {
        let (pair, mut signature) = (KeyPair::generate(KeySize::Rsa2048)?, [0; 256]);
        pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), &TEXT, &mut signature)?;
        let key = ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, pair.public_key())?;
        Ok(Box::leak(Box::new(Signed(key, signature))))
    }

    pub fn stop() {}

    impl Route {
        pub fn parse(_: &[u8]) -> Result<Self, String> {
            Ok(Self)
        }
    }

    impl Config {
        pub fn new(envoy: &Setup, task: &[u8]) -> Result<Self, String> {
            let signed = (task == b"check").then(sign).transpose().map_err(|error| error.to_string())?;
            Ok(Self(envoy.define_counter("idle"), signed))
        }
    }

    impl Filter {
        pub fn new(config: &Config) -> Self {
            Self(*config)
        }

        pub fn request_headers(&self, mut stream: Stream<'_>, _: bool) -> Flow {
            let Config(counter, signed) = self.0;
            stream.each_header(Headers::Request, |name, value| _ = black_box((name, value)));
            black_box((stream.peer_address(), stream.route(), stream.has_client_certificate()));
            if let Some(Signed(key, signature)) = signed {
                assert!(key.verify_sig(&TEXT, signature).is_ok());
            }
            stream.count(counter);
            let metadata = [
                ("binding", "app.example.com"),
                ("policy", "/service-0/**"),
                ("reason", "allowed"),
                ("user", "user-0"),
            ];
            stream.set_metadata(
                "envoy.filters.http.ext_authz",
                metadata.into_iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())),
            );
            for (name, value) in [
                ("x-auth-user", "user-0"),
                ("x-auth-email", "user-0@example.com"),
                ("x-auth-name", "User 0"),
                ("x-auth-groups", "staff,europe,team-0"),
                ("authorization", ""),
            ] {
                stream.set_header(Headers::Request, name.as_bytes(), value.as_bytes());
            }
            Flow::Continue
        }

        pub fn request_body(&self, _: Stream<'_>, _: bool) -> Flow {
            Flow::Continue
        }

        pub fn scheduled(&self, _: Stream<'_>) -> Flow {
            Flow::Continue
        }

        pub fn response_headers(&self, _: Stream<'_>) -> Flow {
            Flow::Continue
        }

        pub fn fail(&self, _: Stream<'_>) {}
    }
}
