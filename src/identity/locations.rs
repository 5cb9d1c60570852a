//! The places in a request where a token may be.

use smallvec::SmallVec;

use crate::authorization::{BEARER, DPOP, after_prefix};
use crate::config::{Checker, KeyPath, model};
use crate::reply::{Denial, Reason};
use crate::request::{Request, is_token, query};

#[derive(Clone, PartialEq)]
pub enum TokenLocation {
    /// Both are in lower case.
    Header {
        name: String,
        prefix: String,
    },
    Cookie {
        name: String,
    },
    Query {
        name: String,
    },
}

/// What one place holds.
pub struct FoundTokens<'a> {
    pub location: &'a TokenLocation,
    pub tokens: SmallVec<[&'a str; 1]>,
    /// The place holds more than one value, so the backend might read another than we do.
    pub is_ambiguous: bool,
    /// A token was found as `DPoP` in the place that is written as `Bearer`.
    pub is_dpop: bool,
}

impl<'a> FoundTokens<'a> {
    pub fn only(&self) -> Result<&'a str, Denial> {
        match (self.tokens.as_slice(), self.is_ambiguous) {
            (&[token], false) => Ok(token),
            _ => Err(Reason::InvalidToken.because(format!("{} holds more than one value", self.location))),
        }
    }
}

impl TokenLocation {
    pub fn compile_all(
        written: Option<&Vec<model::TokenPlace>>,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Vec<Self> {
        let Some(written) = written else {
            return vec![Self::Header { name: "authorization".into(), prefix: BEARER.into() }];
        };
        if written.is_empty() {
            checker.error(at, "the list is empty; name a header or a cookie, or remove the key");
        }
        let compile = |(index, location)| checker.accept(&at.item(index), Self::compile(location));
        written.iter().enumerate().filter_map(compile).collect()
    }

    fn compile(written: &model::TokenPlace) -> Result<Self, String> {
        const FORMS: &str =
            "a place is `{header: NAME}` with an optional `prefix`, `{cookie: NAME}` or `{query: NAME}`";
        match (&written.header, &written.prefix, &written.cookie) {
            (None, None, None) if let Some(name) = written.query.as_ref().filter(|name| !name.is_empty()) => {
                Ok(Self::Query { name: name.clone() })
            }
            _ if written.query.is_some() => Err(FORMS.into()),
            (Some(name), _, None) | (None, None, Some(name)) if !is_token(name) => {
                Err(format!("`{name}` is not a valid header or cookie name"))
            }
            (Some(name), _, None) if name.eq_ignore_ascii_case("cookie") => {
                Err("write `{cookie: NAME}`".into())
            }
            (Some(name), prefix, None) => Ok(Self::Header {
                name: name.to_ascii_lowercase(),
                prefix: prefix.as_deref().unwrap_or_default().to_ascii_lowercase(),
            }),
            (None, None, Some(name)) => Ok(Self::Cookie { name: name.clone() }),
            _ => Err(FORMS.into()),
        }
    }

    pub fn is_authorization(&self, scheme: &str) -> bool {
        matches!(self, Self::Header { name, prefix } if name == "authorization" && prefix.trim_end() == scheme.trim_end())
    }

    /// Wherever `Bearer` is taken, so is `DPoP`. An empty value is no credential: that is how applications clear a cookie.
    pub fn look<'a>(&'a self, request: &'a Request<'_>) -> Option<FoundTokens<'a>> {
        let mut tokens = SmallVec::new();
        let (mut values, mut is_dpop) = (0, false);
        match self {
            Self::Header { name, prefix } => {
                // Envoy joins repeated headers with commas, and no token has a comma in it.
                for line in request.headers.all(name) {
                    for value in crate::text::split(line, b',').map(str::trim_ascii) {
                        values += 1;
                        let as_dpop = || {
                            let token = after_prefix(value, DPOP).filter(|_| self.is_authorization(BEARER));
                            token.inspect(|_| is_dpop = true)
                        };
                        match after_prefix(value, prefix).or_else(as_dpop) {
                            None | Some("") => {}
                            Some(token) => tokens.push(token),
                        }
                    }
                }
            }
            Self::Cookie { name } => {
                let named =
                    request.cookies().filter(|cookie| cookie.name == name && !cookie.value.is_empty());
                tokens.extend(named.map(|cookie| cookie.value));
                values = tokens.len();
            }
            // A token has nothing that needs an escape, so it is read as it was sent.
            Self::Query { name } => {
                tokens.extend(query::values(request.target, name).filter(|value| !value.is_empty()));
                values = query::values(request.target, name).count();
            }
        }
        (!tokens.is_empty()).then_some(FoundTokens {
            location: self,
            tokens,
            is_ambiguous: values > 1,
            is_dpop,
        })
    }
}

impl std::fmt::Display for TokenLocation {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Header { name, .. } => write!(out, "the `{name}` header"),
            Self::Cookie { name } => write!(out, "the `{name}` cookie"),
            Self::Query { name } => write!(out, "the `{name}` parameter"),
        }
    }
}
