//! The users that nodes have seen.

use http::Method;
use serde_json::json;

use super::denials;
use crate::control::api::is_disabled;
use crate::control::console::Answer;
use crate::control::console::client::ApiCall;
use crate::control::console::edit::Edit;
use crate::control::console::page::{Body, Card, Cell, Link, Page, Table, Tone};
use crate::control::console::text::{Text, exact};
use crate::control::console::visit::{Visit, address, with_query};
use crate::control::problem::Problem;
use crate::control::store::objects::{Scope, User};
use crate::control::store::paging::Paging;
use crate::control::store::users::{By, UserRow};
use crate::gate::recent::Denied;

/// Everyone who has this as our id for them, as their user id or as their address.
pub async fn called(visit: &Visit, name: &str) -> Answer<Vec<UserRow>> {
    let (leader, visible, mut rows) = (&visit.console.leader, visit.visible_providers(), Vec::new());
    for by in [By::OurId, By::UserId, By::Address] {
        rows.extend(leader.ask(leader.store.find_users(by, name, visible.as_deref())).await?);
    }
    rows.sort_by_cached_key(|row| row.user.id());
    rows.dedup_by_key(|row| row.user.id());
    Ok(rows)
}

/// Also returns whether the search left out users who were seen long ago. A whole id or address finds anyone.
pub async fn find(visit: &Visit, paging: &Paging, is_complete: bool) -> Answer<(Vec<UserRow>, bool)> {
    let (leader, visible) = (&visit.console.leader, visit.visible_providers());
    let mut rows = leader.ask(leader.store.latest_users(paging, is_complete, visible.as_deref())).await?;
    let is_partial =
        !paging.search.is_empty() && !is_complete && leader.ask(leader.store.has_older_users()).await?;
    if is_partial && paging.offset == 0 && rows.len() < paging.limit as usize {
        let mut exact = called(visit, visit.query("q").trim()).await?;
        exact.retain(|row| rows.iter().all(|other| other.user != row.user));
        rows.extend(exact);
    }
    Ok((rows, is_partial))
}

pub fn offer_full_search(card: Card, typed: &str) -> Card {
    let link =
        Link::new("Search all users", with_query(address(&["users"]), &[("q", typed), ("all", "true")]));
    card.note("A part of a name was looked for only among the 5,000 users who were seen last.")
        .actions([link])
}

fn title(user: &User) -> &str {
    user.name.as_ref().or(user.email.as_ref()).unwrap_or(&user.user_id)
}

pub fn groups_cell(groups: Option<&[impl std::borrow::Borrow<str>]>, has_more: bool) -> Cell {
    let text = match groups {
        None => "Not known".into(),
        Some([]) if !has_more => "None".into(),
        Some(groups) => groups.join(", "),
    };
    Cell::plain(&text).detail(if has_more { "The user has more groups than these." } else { "" })
}

pub fn table(visit: &Visit, rows: &[UserRow], empty: &str) -> Table {
    let row = |UserRow { user, last_seen_at, .. }: &UserRow| {
        let name = Cell::plain(title(user)).to(address(&["users", &user.id()]));
        let name = if is_disabled(&visit.current, user) { name.badge(Tone::Bad, "Disabled") } else { name };
        let id = Some(user.email.as_ref().unwrap_or(&user.user_id).as_str()).filter(|id| *id != title(user));
        let few = user.groups.as_deref().map(|groups| groups.get(..6).unwrap_or(groups));
        vec![
            name.detail(Text::plain(id.unwrap_or_default())),
            Cell::plain(&user.issuer),
            groups_cell(few, user.has_more_groups || few != user.groups.as_deref()),
            Cell::time(*last_seen_at, visit.current.now),
        ]
    };
    Table::new(&["User", "Issuer", "Groups", "Last seen"], rows.iter().map(row), empty)
}

pub async fn list(visit: &Visit) -> Answer<Page> {
    let paging = visit.paging();
    let (rows, is_partial) = find(visit, &paging, visit.query("all") == "true").await?;
    let empty = match paging.search.is_empty() {
        true => "No user has been seen yet. People appear here after their first request.",
        false => "No user matches. People appear here only after their first request.",
    };
    let card = table(visit, &rows, empty).paged(visit).titled("");
    let mut page = Page::new("users", "Users").lead("Everyone whom a node has seen, with the latest first.");
    page.search = Some("Filter by name, address, id or group");
    page.cards.push(if is_partial { offer_full_search(card, visit.query("q")) } else { card });
    Ok(page)
}

async fn by_id(visit: &Visit, id: &str) -> Answer<UserRow> {
    let (leader, visible) = (&visit.console.leader, visit.visible_providers());
    let mut rows = leader.ask(leader.store.find_users(By::OurId, id, visible.as_deref())).await?;
    rows.pop().ok_or_else(|| Problem::not_found("user", id))
}

pub async fn show(visit: &Visit, id: &str) -> Answer<Page> {
    let UserRow { user, created_at, last_seen_at } = by_id(visit, id).await?;
    let (mut page, is_disabled) =
        (Page::new("users", title(&user)).below_section(), is_disabled(&visit.current, &user));
    let link = |label, action| Link::new(label, address(&["users", id, action]));
    page.badges.extend(is_disabled.then(|| (Tone::Bad, "Disabled".into())));
    page.actions.push(
        Link::new("Try a request as this user", with_query(address(&["try"]), &[("user", id)])).primary(),
    );
    if !visit.is_limited() {
        page.actions.extend(visit.actor.holds(Scope::Revoke).then(|| link("Revoke", "revoke").dangerous()));
        let switch =
            if is_disabled { link("Enable", "enable") } else { link("Disable", "disable").dangerous() };
        page.actions.extend(visit.may_manage().then_some(switch));
    }
    let facts = [
        ("User id", Cell::new(Text::code(&user.user_id))),
        ("Address", Cell::plain(user.email.as_deref().unwrap_or("Not known"))),
        ("Issuer", Cell::plain(&user.issuer)),
        ("Groups", groups_cell(user.groups.as_deref(), user.has_more_groups)),
        ("First seen", Cell::new(exact(created_at))),
        ("Last seen", Cell::time(last_seen_at, visit.current.now)),
    ];
    page.cards.push(Card::untitled(Body::Facts(facts.map(|(label, cell)| (label.into(), cell)).into())));
    let is_theirs = |denied: &Denied| {
        denied.identity.as_ref().is_some_and(|own| own.user == user.user_id && *own.issuer == user.issuer)
    };
    let refused = denials::visible(visit).filter(|denied| is_theirs(denied)).take(20);
    page.cards.push(
        denials::table(visit, refused, "This node has refused this user nothing lately.")
            .titled("Latest denials"),
    );
    Ok(page)
}

async fn confirm(visit: &Visit, id: &str, (verb, effect): (&str, &str), call: ApiCall) -> Answer {
    let page = Page::new("users", &format!("{verb} {}?", title(&by_id(visit, id).await?.user))).lead(effect);
    let edit = Edit { is_dangerous: verb != "Enable", ..Edit::new(page, address(&["users", id]), verb) };
    edit.run(visit, |_| Ok(call)).await
}

pub async fn revoke(visit: &Visit, id: &str) -> Answer {
    let effect =
        "Every session and token that the user has now stops working, on every host. They can log in again.";
    confirm(
        visit,
        id,
        ("Revoke", effect),
        ApiCall::new(Method::POST, &["revocations"], json!({"user_id": id})),
    )
    .await
}

pub async fn switch(visit: &Visit, id: &str, is_disabled: bool) -> Answer {
    let words = match is_disabled {
        true => (
            "Disable",
            "Every session and token of the user is refused, later ones too, until you enable them again.",
        ),
        false => ("Enable", "The user's sessions and tokens work again, unless they were revoked too."),
    };
    confirm(visit, id, words, ApiCall::new(Method::PATCH, &["users", id], json!({"disabled": is_disabled})))
        .await
}
