//! The requests that this node refused last.

use std::sync::Arc;

use crate::control::console::page::{Cell, Link, Page, Table, Tone};
use crate::control::console::text::Text;
use crate::control::console::visit::{Visit, address, with_query};
use crate::gate::recent::Denied;

/// Those that the visitor may see, the newest first.
pub fn visible(visit: &Visit) -> impl Iterator<Item = Arc<Denied>> {
    let all =
        visit.console.leader.replica.gate.recent.get().map(|recent| recent.denials()).unwrap_or_default();
    all.into_iter().filter(|denied| visit.sees_provider(denied.provider_id.as_ref()))
}

/// Each word may stand in another field, so that `dana wiki` finds Dana's requests to the wiki.
pub fn matching<'v>(visit: &'v Visit, search: &'v str) -> impl Iterator<Item = Arc<Denied>> + 'v {
    visible(visit).filter(move |denied| {
        let person = denied
            .identity
            .iter()
            .flat_map(|identity| [&identity.user].into_iter().chain(&identity.email).chain(&identity.name));
        let fields = [&denied.request_id, &denied.authority, &denied.path]
            .into_iter()
            .map(String::as_str)
            .chain(person.map(|text| text.as_str()));
        let fields = fields.chain([denied.reason]);
        search.split_whitespace().all(|word| fields.clone().any(|field| field.to_lowercase().contains(word)))
    })
}

pub fn table(visit: &Visit, denials: impl Iterator<Item = Arc<Denied>>, empty: &str) -> Table {
    let row = |denied: Arc<Denied>| {
        let who = match &denied.identity {
            Some(identity) => {
                let cell = Cell::plain(identity.name.as_ref().unwrap_or(&identity.user));
                let id = identity.email.as_ref().or(identity.name.as_ref().map(|_| &identity.user));
                cell.detail(Text::plain(id.map_or("", |id| id.as_str())))
            }
            None => Cell::new("Anonymous")
                .detail(denied.address.map(|address| address.to_string()).unwrap_or_default()),
        };
        let request = format!("{} {}{}", denied.method, denied.authority, denied.path);
        let tone = if denied.status >= 500 { Tone::Bad } else { Tone::Warning };
        let again = with_query(address(&["try"]), &[("denial", &denied.number.to_string())]);
        vec![
            Cell::time(denied.time, visit.current.now),
            who,
            Cell::plain(&request).detail(Text::plain(&denied.request_id)),
            Cell::default()
                .badge(tone, format!("{} {}", denied.status, denied.reason))
                .explained(Text::sentence(&denied.cause)),
            Cell::links([Link::new("Try again", again).about(&request)]),
        ]
    };
    Table::new(&["When", "Who", "Request", "Why", ""], denials.map(row), empty)
}

pub fn list(visit: &Visit) -> Page {
    let paging = visit.paging();
    let denials = matching(visit, &paging.search).skip(paging.offset as usize).take(paging.limit as usize);
    let empty = match paging.search.is_empty() {
        true => "This node has refused no request since it started. When it does, the cause appears here.",
        false => {
            "No denial matches. Another node may have refused the request, so try it here or look in the decision log."
        }
    };
    let mut page =
        Page::new("denials", "Denials").lead("These are the last 1,000 requests that this node refused.");
    page.search = Some("Filter by user, host or request id");
    page.cards.push(table(visit, denials, empty).paged(visit).titled(""));
    page
}
