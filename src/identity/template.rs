//! How the user's id, e-mail address and name are put together from claims.

use std::borrow::Cow;

use compact_str::CompactString;

use super::ClaimName;
use crate::config::{Checker, KeyPath, TextOrList};
use crate::jwt::{BorrowedClaims, Claims, scalar_text};

/// Text with `{claim}` in it. A bare claim name is a template of one part.
pub struct Template(Vec<Part>);

enum Part {
    Text(String),
    Claim(ClaimName),
}

impl Template {
    pub fn compile(written: Option<&TextOrList>, default: &str, at: &KeyPath, checker: &mut Checker) -> Self {
        match written {
            Some(TextOrList::Text(text)) if text.contains(['{', '}']) => {
                Self::parse(text).unwrap_or_else(|| {
                    checker
                        .error(at, "a template names each claim in braces: \"{given_name} {family_name}\"");
                    Self(Vec::new())
                })
            }
            _ => Self(vec![Part::Claim(ClaimName::or_default(written, default, at, checker))]),
        }
    }

    fn parse(template: &str) -> Option<Self> {
        let text = |text: &str| (!text.contains('}')).then(|| Part::Text(text.to_owned()));
        let mut pieces = template.split('{');
        let mut parts = vec![text(pieces.next()?)?];
        for piece in pieces {
            let (name, rest) = piece.split_once('}').filter(|(name, _)| !name.trim().is_empty())?;
            parts.extend([Part::Claim(name.trim().into()), text(rest)?]);
        }
        Some(Self(parts))
    }

    pub fn claim_names(&self) -> impl Iterator<Item = &ClaimName> {
        self.0.iter().filter_map(|part| if let Part::Claim(name) = part { Some(name) } else { None })
    }

    fn pieces<'a>(&'a self, claims: &'a BorrowedClaims<'_>) -> impl Iterator<Item = Option<Cow<'a, str>>> {
        self.0.iter().map(|part| match part {
            Part::Text(text) => Some(text.into()),
            Part::Claim(name) => name.find(claims).and_then(scalar_text).filter(|text| !text.is_empty()),
        })
    }

    pub fn is_one_claim(&self) -> bool {
        let has_text = self.0.iter().any(|part| matches!(part, Part::Text(text) if !text.is_empty()));
        !has_text && self.claim_names().count() == 1
    }

    /// For values that rules test: `{tenant}/{sub}` without a tenant must not name another user.
    pub fn fill_all(&self, claims: &BorrowedClaims<'_>) -> Option<CompactString> {
        let mut text = CompactString::default();
        self.pieces(claims).try_for_each(|piece| piece.map(|piece| text.push_str(&piece)))?;
        Some(text)
    }

    /// Sets the claims that would fill the template with `text`, as far as its fixed parts allow.
    pub fn unfill(&self, mut text: &str, claims: &mut Claims) {
        let mut parts = self.0.iter().peekable();
        while let Some(part) = parts.next() {
            match (part, parts.peek()) {
                (Part::Text(fixed), _) => text = text.strip_prefix(fixed.as_str()).unwrap_or(text),
                (Part::Claim(name), next) => {
                    let end = match next {
                        Some(Part::Text(fixed)) if !fixed.is_empty() => text.find(fixed.as_str()),
                        _ => None,
                    };
                    let (value, rest) = text.split_at(end.unwrap_or(text.len()));
                    name.insert_into(claims, value.into());
                    text = rest;
                }
            }
        }
    }

    /// For display: someone with no family name still has a name.
    pub fn fill_some(&self, claims: &BorrowedClaims<'_>) -> Option<CompactString> {
        if let [Part::Claim(name)] = &self.0[..] {
            return Some(CompactString::from(scalar_text(name.find(claims)?)?.trim()))
                .filter(|text| !text.is_empty());
        }
        let has_claim =
            self.0.iter().any(|part| matches!(part, Part::Claim(name) if name.find(claims).is_some()));
        let text: String = self.pieces(claims).flatten().collect();
        Some(CompactString::from(text.trim())).filter(|text| has_claim && !text.is_empty())
    }
}
