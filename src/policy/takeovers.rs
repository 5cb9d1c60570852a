//! What a binding takes from bindings that belong to someone else.

use super::Binding;
use crate::identity::ResourceIdentifiers;

/// What `after` takes from the file's bindings `others` and did not take as `before`, each with the key that does it.
/// `wildcard` is the one of them that would serve its host otherwise.
pub fn takeovers<'b>(
    others: impl Iterator<Item = &'b Binding> + Clone,
    wildcard: Option<&Binding>,
    before: Option<&Binding>,
    after: &Binding,
) -> Vec<(&'static str, String)> {
    let mut taken = Vec::new();
    if let Some(wildcard) = wildcard {
        let effect = format!("so that binding's rules no longer apply to `{}`", after.hostname);
        taken.push((
            "hostname",
            format!("this takes a host from the file's binding {}, {effect}", wildcard.label()),
        ));
    }
    for audience in audiences(after)
        .filter(|audience| before.is_none_or(|before| audiences(before).all(|old| old != *audience)))
    {
        if let Some(owner) = others.clone().find(|binding| audiences(binding).any(|other| other == audience))
        {
            let effect =
                "so that backend accepts the tokens that are minted here, without that binding's rules";
            taken.push((
                "routes",
                format!("the file's binding {} has the audience `{audience}` too, {effect}", owner.label()),
            ));
        }
    }
    let shares_resource = |binding: &Binding| {
        let pair = binding.resource.as_ref().zip(after.resource.as_ref());
        pair.is_some_and(|(one, other)| ResourceIdentifiers::are_same(&one.identifier, &other.identifier))
    };
    if after.resource.is_some()
        && !before.is_some_and(shares_resource)
        && let Some(owner) = others.clone().find(|binding| shares_resource(binding))
    {
        let effect = "so a token for either opens both";
        taken.push((
            "resource.identifier",
            format!("the file's binding {} has this identifier too, {effect}", owner.label()),
        ));
    }
    taken.dedup();
    taken
}

fn audiences(binding: &Binding) -> impl Iterator<Item = &String> {
    binding.routes.iter().flat_map(|routes| routes.all()).filter_map(|route| route.audience.as_ref())
}

impl Binding {
    pub fn label(&self) -> String {
        let Self { name, hostname, .. } = self;
        if name == hostname { format!("`{name}`") } else { format!("`{name}` ({hostname})") }
    }
}
