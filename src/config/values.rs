//! The small values of the file: durations, sizes, addresses, secrets and lists of words.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// Parses inside the visitor, so that the error gets this value's place and not its parent's.
fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(deserializer: D) -> Result<T, D::Error> {
    struct Parse<T>(std::marker::PhantomData<T>);

    impl<T: FromStr<Err = String>> Visitor<'_> for Parse<T> {
        type Value = T;

        fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
            out.write_str("text")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.trim().parse().map_err(E::custom)
        }
    }
    deserializer.deserialize_str(Parse(std::marker::PhantomData))
}

macro_rules! written_as_text {
    ($($name:ty),*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                from_text(deserializer)
            }
        }
    )*};
}
written_as_text!(Span, Size, Listen, Network);

/// A duration such as `250ms`, `30s` or `1h`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Keeps every sum of a time and a duration far from overflow.
        const LONGEST: Duration = Duration::from_hours(24 * 3660);
        match humantime::parse_duration(text) {
            _ if text.ends_with('M') => {
                Err(format!("`{text}` is ambiguous; write `m` for minutes or `d` for days"))
            }
            Ok(duration) if duration <= LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("`{text}` is longer than the limit of ten years")),
            Err(_) => {
                Err(format!("`{text}` is not a duration; write it with a unit, such as 250ms, 30s or 1h"))
            }
        }
    }
}

/// A size such as `4KiB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0))
            .map_err(|_| format!("`{text}` is not a size; write it like 4KiB or 32MiB"))
    }
}

/// Where a listener listens: `HOST:PORT` or `unix:PATH`.
#[derive(Clone, Debug, PartialEq)]
pub enum Listen {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Listen {
    pub fn loopback(port: u16) -> Self {
        Self::Tcp(([127, 0, 0, 1], port).into())
    }
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let listen = if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            (!path.is_empty()).then(|| Self::Unix(path.into()))
        } else if let Some(port) = text.strip_prefix("localhost:") {
            port.parse().ok().map(Self::loopback)
        } else {
            text.parse().ok().map(Self::Tcp)
        };
        listen.ok_or_else(|| {
            format!("`{text}` is not an address; write it like 0.0.0.0:9191 or unix:/run/auth.sock")
        })
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(out, "{address}"),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}

/// An IP address, or a network such as `10.0.0.0/8`.
#[derive(Clone, Debug, PartialEq)]
pub struct Network(pub ipnet::IpNet);

impl Network {
    pub fn loopback() -> Vec<Self> {
        ["127.0.0.0/8", "::1"].into_iter().flat_map(str::parse).collect()
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(Into::into));
        network
            .map(Self)
            .map_err(|_| format!("`{text}` is not an IP address or a network such as 10.0.0.0/8"))
    }
}

/// A string, `{env: NAME}` or `{file: PATH}`. It has no `Debug`, so it cannot reach a log.
#[derive(Clone, PartialEq)]
pub enum Secret {
    Literal(String),
    Env(String),
    File(PathBuf),
}

struct SecretForms;

impl<'de> Visitor<'de> for SecretForms {
    type Value = Secret;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a quoted string, `{env: NAME}` or `{file: PATH}`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Secret, E> {
        Ok(Secret::Literal(text.to_owned()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Secret, A::Error> {
        match (map.next_entry::<String, String>()?, map.next_key::<String>()?) {
            (Some((source, name)), None) if source == "env" => Ok(Secret::Env(name)),
            (Some((source, name)), None) if source == "file" => Ok(Secret::File(name.into())),
            _ => Err(de::Error::custom("a secret is a string, `{env: NAME}` or `{file: PATH}`")),
        }
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SecretForms)
    }
}

/// A secret in a place that also takes a bare number or boolean as the text that it is written as.
#[derive(Clone)]
pub struct HeaderValue(pub Secret);

impl<'de> Deserialize<'de> for HeaderValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct("HeaderValue", SecretForms).map(Self)
    }
}

/// One secret, or a list of them.
#[derive(Clone)]
pub enum Secrets {
    One(Secret),
    List(Vec<Secret>),
}

impl<'de> Deserialize<'de> for Secrets {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Forms;

        impl<'de> Visitor<'de> for Forms {
            type Value = Secrets;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a quoted string, `{env: NAME}`, `{file: PATH}` or a list of those")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Secrets, E> {
                Ok(Secrets::One(Secret::Literal(text.to_owned())))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Secrets, A::Error> {
                Secret::deserialize(MapAccessDeserializer::new(map)).map(Secrets::One)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Secrets, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items)).map(Secrets::List)
            }
        }
        deserializer.deserialize_any(Forms)
    }
}

/// A value that may be written as one string or as a list of strings.
#[derive(Clone, Debug, PartialEq)]
pub enum TextOrList {
    Text(String),
    List(Vec<String>),
}

impl<'de> Deserialize<'de> for TextOrList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Forms;

        impl<'de> Visitor<'de> for Forms {
            type Value = TextOrList;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a quoted string or a list")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<TextOrList, E> {
                Ok(TextOrList::Text(text.to_owned()))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<TextOrList, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items)).map(TextOrList::List)
            }
        }
        deserializer.deserialize_any(Forms)
    }
}

/// Text that may well be written as a bare number or boolean.
pub struct Scalar;
