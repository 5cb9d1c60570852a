//! From a token's claims to the fields of an identity.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use compact_str::CompactString;
use serde_json::Value;

use super::claim_name::{ClaimName, items};
use super::template::Template;
use super::{ClaimsRead, Identity, LoginEvent, Sketch};
use crate::config::{Checker, KeyPath, TextOrList, model};
use crate::jwt::{
    BorrowedClaims, BorrowedValue, Claims, Json, Object, Packed, Payload, scalar_text, whole_seconds,
};
use crate::reply::{Denial, Reason};

/// The claims by which Entra ID says that it left the groups out.
pub const GROUP_POINTERS: [&str; 3] = ["_claim_names", "_claim_sources", "hasgroups"];

/// Which e-mail addresses are believed, by what `email_verified` says of them.
#[derive(Clone, Copy, PartialEq)]
pub enum EmailTrust {
    OnlyVerified,
    UnlessUnverified,
    Always,
}

/// The claims that an identity's fields come from, as the log names them.
pub struct Sources {
    pub email: String,
    pub groups: String,
    pub roles: String,
    pub scopes: String,
    pub tenant: String,
    pub authz_version: String,
    permissions: ClaimName,
}

impl Sources {
    /// A list of the wrong shape is left out.
    pub(super) fn permissions_in(&self, claims: &Packed) -> Vec<(String, Vec<String>)> {
        let Some(payload) = claims.payload() else { return Vec::new() };
        let members = self.permissions.find(&payload.claims).and_then(BorrowedValue::as_object);
        let texts = |list: &BorrowedValue<'_>| {
            list.as_array()?.iter().map(|item| item.as_str().map(String::from)).collect::<Option<_>>()
        };
        let lists = members.into_iter().flat_map(BorrowedClaims::iter);
        lists.filter_map(|(audience, list)| Some((audience.to_owned(), texts(list)?))).collect()
    }
}

pub struct Mapping {
    sources: Arc<Sources>,
    pub issuer: Arc<str>,
    user: Template,
    email: Template,
    name: Template,
    groups: ClaimName,
    roles: ClaimName,
    /// The first that is present counts.
    scopes: Vec<ClaimName>,
    attributes: Option<Vec<(String, ClaimName)>>,
    tenant: ClaimName,
    authz_version: ClaimName,
    session_id: ClaimName,
    email_trust: EmailTrust,
    splits_lists: bool,
    /// For a scope, all that it includes, directly or not.
    pub implied_scopes: BTreeMap<String, Vec<String>>,
}

impl Mapping {
    pub fn compile(
        issuer: Arc<str>,
        written: &model::Claims,
        email_trust: EmailTrust,
        at: &KeyPath,
        checker: &mut Checker,
    ) -> Self {
        let model::Claims {
            user,
            email,
            name,
            groups,
            roles,
            scopes,
            attributes,
            permissions,
            tenant,
            authz_version,
            session_id,
            split_lists,
        } = written;
        let at = at.key("claims");
        let label = |written: &Option<TextOrList>, default: &str| match written {
            Some(TextOrList::Text(name)) => name.clone(),
            Some(TextOrList::List(segments)) => segments.join("."),
            None => default.into(),
        };
        Self {
            sources: Arc::new(Sources {
                email: label(email, "email"),
                groups: label(groups, "groups"),
                roles: label(roles, "roles"),
                scopes: label(scopes, "scope"),
                tenant: label(tenant, "tenant"),
                authz_version: label(authz_version, "authz_version"),
                permissions: ClaimName::or_default(
                    permissions.as_ref(),
                    "permissions",
                    &at.key("permissions"),
                    checker,
                ),
            }),
            issuer,
            user: Template::compile(user.as_ref(), "sub", &at.key("user"), checker),
            email: Template::compile(email.as_ref(), "email", &at.key("email"), checker),
            name: Template::compile(name.as_ref(), "name", &at.key("name"), checker),
            groups: ClaimName::or_default(groups.as_ref(), "groups", &at.key("groups"), checker),
            roles: ClaimName::or_default(roles.as_ref(), "roles", &at.key("roles"), checker),
            scopes: match scopes {
                Some(claim) => vec![ClaimName::compile(claim, &at.key("scopes"), checker)],
                None => vec!["scope".into(), "scp".into()],
            },
            attributes: attributes.as_ref().map(|attributes| {
                let at = at.key("attributes");
                let compile = |(name, claim): (&String, _)| {
                    (name.clone(), ClaimName::compile(claim, &at.key(name), checker))
                };
                attributes.iter().map(compile).collect()
            }),
            tenant: ClaimName::or_default(tenant.as_ref(), "tenant", &at.key("tenant"), checker),
            authz_version: ClaimName::or_default(
                authz_version.as_ref(),
                "authz_version",
                &at.key("authz_version"),
                checker,
            ),
            session_id: ClaimName::or_default(session_id.as_ref(), "sid", &at.key("session_id"), checker),
            email_trust,
            splits_lists: *split_lists,
            implied_scopes: BTreeMap::new(),
        }
    }

    pub(super) fn with_hierarchy(self, implies: &BTreeMap<String, Vec<String>>) -> Self {
        let closure = |scope: &String| {
            let (mut all, mut next) = (vec![scope.clone()], 0);
            while let Some(reached) = all.get(next) {
                let new: Vec<_> = implies
                    .get(reached)
                    .into_iter()
                    .flatten()
                    .filter(|one| !all.contains(one))
                    .cloned()
                    .collect();
                all.extend(new);
                next += 1;
            }
            (scope.clone(), all.split_off(1))
        };
        Self { implied_scopes: implies.keys().map(closure).collect(), ..self }
    }

    fn with_implied(&self, mut scopes: Vec<CompactString>) -> Vec<CompactString> {
        let implied: Vec<&String> =
            scopes.iter().filter_map(|scope| self.implied_scopes.get(scope.as_str())).flatten().collect();
        for scope in implied {
            if !super::holds(&scopes, scope) {
                scopes.push(scope.into());
            }
        }
        scopes
    }

    pub fn identity(&self, payload: &Payload<'_>) -> Result<Identity, Denial> {
        if self.email_is_believed(&payload.claims) {
            return self.read(payload);
        }
        let (has_unverified_email, mut claims) =
            (self.email.fill_all(&payload.claims).is_some(), payload.to_claims());
        self.remove_email(&mut claims)?;
        Ok(Identity { email: None, has_unverified_email, ..self.read(&Payload::of(&claims))? })
    }

    fn read(&self, payload: &Payload<'_>) -> Result<Identity, Denial> {
        let claims = &payload.claims;
        let single =
            |name: &ClaimName| name.find(claims).filter(|value| value.is_string() || value.is_number());
        let list = |value: Option<Cow<'_, BorrowedValue<'_>>>| items(value.as_deref(), self.splits_lists);
        let scopes = list(self.scopes.iter().find_map(|name| name.find_all(claims)));
        Ok(Identity {
            issuer: self.issuer.clone(),
            user: self.user.fill_all(claims).ok_or_else(|| {
                Reason::InvalidToken.because("the claim that names the user is missing or empty")
            })?,
            email: self.email.fill_all(claims),
            has_unverified_email: false,
            sources: self.sources.clone(),
            name: self.name.fill_some(claims),
            groups: (!self.groups_were_left_out(claims)).then(|| list(self.groups.find_all(claims))),
            has_partial_groups: false,
            roles: list(self.roles.find_all(claims)),
            scopes: self.with_implied(
                scopes
                    .iter()
                    .flat_map(|words| words.split(' '))
                    .filter(|word| !word.is_empty())
                    .map(CompactString::from)
                    .collect(),
            ),
            login: LoginEvent::read(claims),
            confirmation: None,
            is_session: false,
            attributes: self.attributes(claims),
            permissions: Default::default(),
            tenant: single(&self.tenant).map(Value::from),
            authz_version: single(&self.authz_version).map(Value::from),
            session_id: single(&self.session_id).and_then(scalar_text).map(String::from),
            ends_at: claims.get("exp").and_then(whole_seconds).unwrap_or(u64::MAX),
            issued_at: claims.get("iat").and_then(whole_seconds).unwrap_or(0).saturating_mul(1000),
            reported: 0.into(),
            claims: payload.pack(),
            encoded: Default::default(),
        })
    }

    /// Claims from which [`identity`](Self::identity) makes these fields, unless two of the fields share a claim.
    pub fn claims_for(&self, sketch: &Sketch) -> Claims {
        let Sketch {
            user,
            email,
            groups,
            roles,
            scopes,
            attributes,
            permissions,
            tenant,
            authz_version,
            acr,
            amr,
            auth_age,
            is_bound,
        } = sketch;
        let mut claims = Claims::from_iter([("sub".into(), "someone".into())]);
        self.user.claim_names().for_each(|name| name.insert_into(&mut claims, "someone".into()));
        for (template, text) in [(&self.email, email), (&self.user, user)] {
            text.iter().for_each(|text| template.unfill(text, &mut claims));
        }
        if self.email_trust == EmailTrust::OnlyVerified {
            claims.insert("email_verified".into(), true.into());
        }
        let list = |items: &Vec<String>| (!items.is_empty()).then(|| Value::from(items.clone()));
        let granted = permissions.iter().map(|audience| (audience.clone(), Value::from(["any"])));
        let values = [
            (Some(&self.groups), list(groups)),
            (Some(&self.roles), list(roles)),
            (self.scopes.first(), (!scopes.is_empty()).then(|| scopes.join(" ").into())),
            (Some(&self.sources.permissions), (!permissions.is_empty()).then(|| granted.collect())),
            (Some(&self.tenant), tenant.clone().map(Value::from)),
            (Some(&self.authz_version), authz_version.map(Value::from)),
        ];
        let mapped = self.attributes.iter().flatten();
        let mapped = mapped.map(|(name, claim)| (Some(claim), attributes.get(name).cloned()));
        for (name, value) in values.into_iter().chain(mapped).filter_map(|(name, value)| name.zip(value)) {
            name.insert_into(&mut claims, value);
        }
        let auth_time = auth_age
            .map(|age| crate::clock::since_epoch(crate::clock::now()).as_secs().saturating_sub(age).into());
        let confirmation = is_bound.then(|| serde_json::json!({"jkt": "any"}));
        let standard = [
            ("acr", acr.clone().map(Value::from)),
            ("amr", list(amr)),
            ("auth_time", auth_time),
            ("cnf", confirmation),
        ];
        claims.extend(standard.into_iter().filter_map(|(name, value)| Some((name.into(), value?))));
        if self.attributes.is_none() && !attributes.is_empty() {
            claims.insert("attributes".into(), attributes.clone().into());
        }
        claims
    }

    pub fn claims_read(&self) -> ClaimsRead {
        let Self {
            sources,
            issuer: _,
            email_trust: _,
            splits_lists: _,
            implied_scopes: _,
            user,
            email,
            name,
            groups,
            roles,
            scopes,
            attributes,
            tenant,
            authz_version,
            session_id,
        } = self;
        let names = [user, email, name]
            .into_iter()
            .flat_map(Template::claim_names)
            .chain([groups, roles, &sources.permissions, tenant, authz_version, session_id])
            .chain(scopes)
            .chain(attributes.iter().flatten().map(|(_, claim)| claim));
        let fixed = ["iss", "sub", "sid", "email_verified", "_claim_names", "hasgroups"];
        names
            .flat_map(ClaimName::sources)
            .chain(fixed)
            .chain(attributes.is_none().then_some("attributes"))
            .collect()
    }

    fn email_is_believed(&self, claims: &BorrowedClaims<'_>) -> bool {
        match claims.get("email_verified") {
            _ if self.email_trust == EmailTrust::Always => true,
            None | Some(BorrowedValue::Null) => self.email_trust != EmailTrust::OnlyVerified,
            Some(flag) => {
                scalar_text(flag).is_some_and(|flag| flag.eq_ignore_ascii_case("true") || flag == "1")
            }
        }
    }

    /// Anyone can type another person's address into their own profile. Taking it out of the claims keeps it
    /// from every reader at once: the user's name, attributes, scripts and `claim_headers`.
    fn remove_email(&self, claims: &mut Claims) -> Result<(), Denial> {
        let standard = ClaimName::from("email");
        let mapped = self.email.claim_names().next().filter(|_| self.email.is_one_claim());
        for address in [&standard].into_iter().chain(mapped) {
            let names_user = self.user.claim_names().any(|name| name.segments == address.segments);
            if names_user && address.find(&*claims).is_some() {
                return Err(Reason::InvalidToken.because(
                    "the user is named by an e-mail address that the provider has not verified; verify it there, \
                     or set `trust_unverified_email` on the issuer if people cannot choose their own address",
                ));
            }
            // Revocations and refreshes need the subject, even where it is also the address.
            if address.top_level() != "sub" {
                address.remove_from(claims);
            }
        }
        Ok(())
    }

    /// Entra ID replaces a long list with a pointer to it, or in some flows with `hasgroups`.
    pub fn groups_were_left_out(&self, claims: &impl Object) -> bool {
        let pointers = claims.member("_claim_names");
        let is_pointer = |name: &str| pointers.and_then(|names| names.member(name)).is_some();
        let has_groups = claims.member("hasgroups").and_then(Json::flag) == Some(true);
        is_pointer(self.groups.top_level())
            || ((is_pointer("groups") || has_groups) && self.groups.find_all(claims).is_none())
    }

    /// Puts the groups that were left out in place of the pointer to them.
    pub fn fill_in_groups(&self, claims: &mut Claims, groups: Vec<String>) {
        claims.retain(|name, _| !GROUP_POINTERS.contains(&name.as_str()));
        self.groups.insert_into(claims, groups.into());
    }

    /// Takes the groups out again, and says so as Entra ID would.
    pub fn leave_out_groups(&self, claims: &mut Claims) -> Vec<String> {
        let groups = items(self.groups.find_all(&Payload::of(claims).claims).as_deref(), self.splits_lists);
        self.groups.remove_from(claims);
        claims.insert("hasgroups".into(), true.into());
        groups.into_iter().map(String::from).collect()
    }

    fn attributes(&self, claims: &BorrowedClaims<'_>) -> Claims {
        match &self.attributes {
            Some(mapped) => mapped
                .iter()
                .filter_map(|(name, claim)| Some((name.clone(), Value::from(&*claim.find_all(claims)?))))
                .collect(),
            None => claims
                .get("attributes")
                .and_then(BorrowedValue::as_object)
                .map(Claims::from)
                .unwrap_or_default(),
        }
    }
}
