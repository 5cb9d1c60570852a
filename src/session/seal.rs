//! Seals and opens what is kept in cookies, the store and the cache file. `proto/session.proto` gives the format.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;

const VERSION: u8 = 1;

pub struct Sealer {
    provider: String,
    /// The first key encrypts, and every key is tried for decrypting.
    keys: Vec<RandomizedNonceKey>,
}

impl Sealer {
    /// Each `purpose` has keys of its own: anyone can have logins sealed, without limit, and that
    /// must not wear out the key of the sessions.
    pub fn new(purpose: &str, provider: &str, secrets: &[[u8; 32]]) -> Result<Self, Unspecified> {
        let info = format!("portcullis {purpose} {VERSION}");
        let derive = |secret: &[u8; 32]| {
            let mut key = [0; 32];
            Salt::new(HKDF_SHA256, &[])
                .extract(secret)
                .expand(&[info.as_bytes()], &AES_256_GCM)?
                .fill(&mut key)?;
            RandomizedNonceKey::new(&AES_256_GCM, &key)
        };
        Ok(Self {
            provider: provider.to_owned(),
            keys: secrets.iter().map(derive).collect::<Result<_, _>>()?,
        })
    }

    pub fn seal(&self, message: &impl Message, host: &str) -> Result<String, Unspecified> {
        self.seal_bytes(message.encode_to_vec(), host)
    }

    pub fn seal_bytes(&self, mut text: Vec<u8>, host: &str) -> Result<String, Unspecified> {
        let nonce =
            self.keys.first().ok_or(Unspecified)?.seal_in_place_append_tag(self.context(host), &mut text)?;
        Ok(URL_SAFE_NO_PAD.encode([&[VERSION][..], nonce.as_ref(), &text].concat()))
    }

    pub fn open<M: Message + Default>(&self, sealed: &str, host: &str) -> Option<M> {
        let bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, text) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<NONCE_LEN>()?;
        self.keys.iter().find_map(|key| {
            let mut text = text.to_vec();
            M::decode(&*key.open_in_place(Nonce::from(nonce), self.context(host), &mut text).ok()?).ok()
        })
    }

    fn context(&self, host: &str) -> Aad<String> {
        Aad::from(format!("{}\0{host}", self.provider))
    }
}

pub fn random_secret() -> Result<[u8; 32], Unspecified> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).map(|()| bytes)
}

pub fn random_text() -> Result<String, Unspecified> {
    random_secret().map(|bytes| URL_SAFE_NO_PAD.encode(bytes))
}

#[cfg(test)]
mod tests {
    use super::super::proto::Session;
    use super::Sealer;

    #[test]
    fn only_the_whole_text_opens_and_only_where_it_was_sealed() {
        let sealer =
            |purpose, provider, secrets: &[[u8; 32]]| Sealer::new(purpose, provider, secrets).unwrap();
        let (ours, session) =
            (sealer("session", "sso", &[[1; 32]]), Session { id: "x".into(), ..Session::default() });
        let sealed = ours.seal(&session, "a.test").unwrap();
        assert_eq!(sealer("session", "sso", &[[2; 32], [1; 32]]).open(&sealed, "a.test"), Some(session));
        assert_eq!(ours.open::<Session>(&sealed, "b.test"), None);
        for other in [
            sealer("login", "sso", &[[1; 32]]),
            sealer("session", "x", &[[1; 32]]),
            sealer("session", "sso", &[[2; 32]]),
        ] {
            assert_eq!(other.open::<Session>(&sealed, "a.test"), None);
        }
        for index in 0..sealed.len() {
            let (head, tail) = sealed.split_at(index);
            let changed = format!("{head}{}{}", if tail.starts_with('A') { 'B' } else { 'A' }, &tail[1..]);
            assert_eq!([head, &changed].map(|text| ours.open::<Session>(text, "a.test")), [None, None]);
        }
    }
}
