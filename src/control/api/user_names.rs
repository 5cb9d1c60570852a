//! From the name that an operator gives to the user who is meant: by our id, by user id, or by address.

use super::{Answer, Call};
use crate::config::closest;
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Object, Provider, USER_PREFIX, User};
use crate::control::store::users::{By, UserRow};
use crate::policy::{Revocation, is_address};
use crate::reply::clip;

pub struct Target {
    /// Only its names are filled in.
    pub entry: Revocation,
    /// The users of that name whom a node has seen, and whom the caller may see.
    pub seen: Vec<UserRow>,
}

impl Target {
    pub fn warning(&self) -> Option<String> {
        let name = self.entry.user_id.as_deref().filter(|_| self.seen.is_empty())?;
        Some(format!(
            "no user called `{name}` has been seen, so check the spelling; the entry takes effect when a user of that name arrives"
        ))
    }
}

pub fn is_our_id(name: &str) -> bool {
    name.strip_prefix(USER_PREFIX)
        .is_some_and(|digits| digits.len() == 32 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

/// `field` is where the name stands in the call.
pub async fn resolve(call: &Call, field: &str, name: &str, issuer: Option<&str>) -> Answer<Target> {
    let current = call.view();
    let (issuer, iss) = issuer.map(|wanted| find_issuer(&current, call, wanted)).transpose()?.unzip();
    let named =
        Revocation { user_id: Some(name.into()), issuer, iss: iss.flatten(), ..Revocation::default() };
    let find = async |by| {
        let mut rows = find(call, by, name).await?;
        rows.retain(|row| is_from_issuer(&current, &named, &row.user));
        Answer::Ok(rows)
    };
    if is_our_id(name) {
        if let Some(row) = find(By::OurId).await?.pop() {
            return Ok(Target { entry: entry_for(&current, &row.user), seen: vec![row] });
        }
        if let Some(Object::DisabledUser(entry)) =
            current.state.object(name).filter(|_| call.actor.limits.is_none())
        {
            let entry = Revocation::clone(entry);
            return Ok(Target { seen: seen_under(call, &entry).await?, entry });
        }
    }
    let seen = find(By::UserId).await?;
    if !seen.is_empty() || !is_address(name) {
        return Ok(Target { entry: named, seen });
    }
    let seen = find(By::Address).await?;
    let entry = match &seen[..] {
        [] => Revocation { email: Some(name.into()), ..named.clone() },
        [row] => Revocation {
            alias: named.issuer.is_none().then(|| name.into()),
            ..entry_for(&current, &row.user)
        },
        several => return Err(ambiguous(field, name, several)),
    };
    Ok(Target { entry, seen })
}

async fn find(call: &Call, by: By, name: &str) -> Answer<Vec<UserRow>> {
    call.leader.index_users().await?;
    let visible = call.actor.visible_providers(&call.view().state);
    Ok(call.leader.ask(call.leader.store.find_users(by, name, visible.as_deref())).await?)
}

/// The users who have been seen, and whom an entry is about.
pub async fn seen_under(call: &Call, entry: &Revocation) -> Answer<Vec<UserRow>> {
    let (current, mut rows) = (call.view(), Vec::new());
    for (by, name) in [(By::UserId, &entry.user_id), (By::UserId, &entry.alias), (By::Address, &entry.email)]
    {
        if let Some(name) = name {
            rows.extend(find(call, by, name).await?);
        }
    }
    rows.retain(|row| names(&current, entry, &row.user));
    rows.sort_by_cached_key(|row| row.user.id());
    rows.dedup_by(|one, other| one.user == other.user);
    Ok(rows)
}

pub fn ambiguous(field: &str, name: &str, candidates: &[UserRow]) -> Problem {
    let advice = format!(
        "{} users go by `{}`; name one by its id, or give `issuer`",
        candidates.len(),
        clip(name, 200)
    );
    let candidate =
        |UserRow { user, .. }: &UserRow| format!("{} is `{}` at `{}`", user.id(), user.user_id, user.issuer);
    let lines = [advice].into_iter().chain(candidates.iter().map(candidate));
    Problem::in_fields(http::StatusCode::CONFLICT, lines.map(|line| (field.to_owned(), line)))
}

/// An entry for this user alone.
pub fn entry_for(draft: &Draft, user: &User) -> Revocation {
    let (user_id, issuer) = (Some(user.user_id.clone()), Some(user.issuer.clone()));
    Revocation {
        user_id,
        issuer,
        iss: iss_of(draft, &user.issuer).map(String::from),
        ..Revocation::default()
    }
}

pub fn names(draft: &Draft, entry: &Revocation, user: &User) -> bool {
    entry.names_user(&user.user_id, user.email.as_deref(), |entry| is_from_issuer(draft, entry, user))
}

pub fn is_from_issuer(draft: &Draft, entry: &Revocation, user: &User) -> bool {
    let has_same_iss = || entry.iss.is_some() && entry.iss.as_deref() == iss_of(draft, &user.issuer);
    entry.issuer.as_ref().is_none_or(|name| *name == user.issuer || has_same_iss())
}

fn iss_of<'a>(draft: &'a Draft, issuer: &str) -> Option<&'a str> {
    draft.snapshot.issuers.get(issuer).map(|issuer| issuer.url())
}

/// Its name and its `iss`. A misspelt one would revoke nobody, so it is an error.
pub fn find_issuer(draft: &Draft, call: &Call, wanted: &str) -> Answer<(String, Option<String>)> {
    let issuers = &draft.snapshot.issuers;
    if let Some(issuer) =
        issuers.get(wanted).or_else(|| issuers.values().find(|issuer| issuer.is_called(wanted)))
    {
        return Ok((issuer.name.to_string(), Some(issuer.url().into())));
    }
    let github = draft.state.all::<Provider>().filter(|provider| {
        provider.fields.contains_key("github") && call.actor.sees_provider(&provider.name)
    });
    let in_file = draft.snapshot.compiler.globals.issuer_names();
    let names: Vec<&str> = in_file.into_iter().chain(github.map(|provider| provider.name.as_str())).collect();
    match names.contains(&wanted) {
        true => Ok((wanted.into(), None)),
        false => {
            Err(Problem::invalid("issuer", format!("unknown issuer `{wanted}`; {}", closest(wanted, names))))
        }
    }
}
