//! Service accounts and their tokens.

use std::sync::Arc;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::check_name;
use super::{Answer, Call, view};
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Account, Kind, Scope, Token, hash};
use crate::control::store::state::FOLLOWERS_ACCOUNT;

/// The audit log's names for the admin token and for the server itself.
const RESERVED_NAMES: [&str; 2] = ["admin", "portcullis"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    name: String,
    /// An outside identity with this address is refused.
    email: Option<String>,
    #[serde(default)]
    scopes: Vec<Scope>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    /// What it is for.
    name: Option<String>,
}

pub fn addressed<'a>(draft: &'a Draft, call: &Call) -> Answer<&'a Arc<Account>> {
    let wanted = call.parameter("account");
    draft
        .find(wanted)
        .or_else(|missing| draft.state.all::<Account>().find(|account| account.name == wanted).ok_or(missing))
}

/// Without this check, a token with one scope could create a token that has all of them.
fn check_holds(call: &Call, scopes: &[Scope]) -> Answer<()> {
    match scopes.iter().find(|scope| !call.actor.scopes.contains(scope)) {
        Some(scope) => Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("the account has the scope {}, which this token lacks", json!(scope)),
        )),
        None => Ok(()),
    }
}

fn show(account: &Account) -> Value {
    let fields = json!({"name": account.name, "email": account.email, "scopes": account.scopes, "built_in": account.id == FOLLOWERS_ACCOUNT});
    view(&account.id, account.created_at, [fields])
}

pub fn list(draft: &Draft, _: &Call) -> Answer<Vec<Value>> {
    Ok(draft.state.all::<Account>().map(|account| show(account)).collect())
}

pub fn get(draft: &Draft, call: &Call) -> Answer {
    addressed(draft, call).map(|account| show(account))
}

pub fn create(draft: &mut Draft, call: &Call) -> Answer {
    let NewAccount { name, email, scopes } = call.parsed()?;
    check_name("name", &name)?;
    email.iter().try_for_each(|email| check_name("email", email))?;
    check_holds(call, &scopes)?;
    if RESERVED_NAMES.contains(&name.as_str()) || draft.state.all::<Account>().any(|other| other.name == name)
    {
        return Err(Problem::conflict("name", format!("`{name}` is taken")));
    }
    let account = Account { id: draft.new_id(Account::PREFIX)?, created_at: draft.now, name, email, scopes };
    let answer = show(&account);
    draft.put(&account.id.clone(), account);
    Ok(answer)
}

pub fn delete(draft: &mut Draft, call: &Call) -> Answer {
    let account = addressed(draft, call)?.clone();
    if account.id == FOLLOWERS_ACCOUNT {
        return Err(Problem::conflict("account", "the followers' account is built in"));
    }
    delete_tokens(draft, call)?;
    draft.set(&account.id, None);
    Ok(Value::Null)
}

pub fn delete_tokens(draft: &mut Draft, call: &Call) -> Answer {
    let account = addressed(draft, call)?;
    check_holds(call, &account.scopes)?;
    let tokens: Vec<String> = tokens_of(draft, account).map(|token| token.id.clone()).collect();
    tokens.iter().for_each(|id| draft.set(id, None));
    Ok(Value::Null)
}

fn tokens_of<'a>(draft: &'a Draft, account: &'a Account) -> impl Iterator<Item = &'a Arc<Token>> {
    draft.state.all::<Token>().filter(|token| token.account_id == account.id)
}

pub fn list_tokens(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    Ok(tokens_of(draft, addressed(draft, call)?)
        .map(|token| view(&token.id, token.created_at, [json!({"name": token.name})]))
        .collect())
}

pub fn create_token(draft: &mut Draft, call: &Call) -> Answer {
    let (account, NewToken { name }) = (addressed(draft, call)?.clone(), call.parsed()?);
    check_holds(call, &account.scopes)?;
    name.iter().try_for_each(|name| check_name("name", name))?;
    let id = draft.new_id(Token::PREFIX)?;
    let secret = if call.is_dry_run { "dry-run".into() } else { crate::session::random_text()? };
    let text = format!("{id}.{secret}");
    let answer = view(&id, draft.now, [json!({"name": name, "token": text})]);
    draft.put(
        &id.clone(),
        Token { id, created_at: draft.now, account_id: account.id.clone(), name, hash: hash(&text) },
    );
    Ok(answer)
}

pub fn delete_token(draft: &mut Draft, call: &Call) -> Answer {
    let (account, id) = (addressed(draft, call)?, call.parameter("token_id"));
    check_holds(call, &account.scopes)?;
    tokens_of(draft, account)
        .find(|token| token.id == id)
        .ok_or_else(|| Problem::not_found(Token::NAME, id))?;
    draft.set(id, None);
    Ok(Value::Null)
}
