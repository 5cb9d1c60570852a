//! What a stored binding holds in lists: policies, access groups and domain roles.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::bindings::{self, save};
use super::call::{check_name, merge};
use super::{Answer, Call, providers, view};
use crate::control::problem::Problem;
use crate::control::store::draft::Draft;
use crate::control::store::objects::{Binding, Fields, Item, Role};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Group {
    /// The group as tokens spell it.
    pub group_id: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRole {
    /// A binding's id or hostname.
    binding_id: String,
    role_name: String,
    description: Option<String>,
}

pub fn group_in(call: &Call) -> Answer<String> {
    let Group { group_id } = call.parsed()?;
    check_name("group_id", &group_id).map(|()| group_id)
}

/// A copy of the binding that holds the item which the path names, the item, and its place in the list.
fn locate<T: Clone>(
    draft: &Draft,
    call: &Call,
    kind: &str,
    list: fn(&Binding) -> &[Item<T>],
) -> Answer<(Binding, Item<T>, usize)> {
    let id = call.parameter(kind);
    let holder = if call.parameters.contains_key("binding") {
        Some(bindings::addressed(draft, call)?)
    } else {
        let provider = providers::addressed(draft, call)?;
        draft.state.binding_holding(id).filter(|binding| binding.provider_id == provider.id)
    };
    let found = holder.and_then(|binding| {
        let (index, item) = list(binding).iter().enumerate().find(|(_, item)| item.id == id)?;
        Some((Binding::clone(binding), item.clone(), index))
    });
    found.ok_or_else(|| Problem::not_found(kind, id))
}

fn list_all<T>(
    draft: &Draft,
    call: &Call,
    list: fn(&Binding) -> &[Item<T>],
    show: fn(&Binding, &Item<T>) -> Value,
) -> Answer<Vec<Value>> {
    Ok(bindings::in_scope(draft, call)?
        .into_iter()
        .flat_map(|binding| list(binding).iter().map(move |item| show(binding, item)))
        .collect())
}

fn owner(binding: &Binding) -> Value {
    json!({"binding_id": binding.id, "hostname": binding.hostname()})
}

fn show_policy(binding: &Binding, policy: &Item<Fields>) -> Value {
    view(&policy.id, policy.created_at, [json!(policy.value), owner(binding)])
}

/// The body without what [`owner`] added to a policy that was read.
fn policy_in(call: &Call, binding: &Binding) -> Fields {
    let owner = owner(binding);
    call.body.clone().into_iter().filter(|(key, value)| owner.get(key) != Some(value)).collect()
}

pub fn list_policies(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    list_all(draft, call, |binding| &binding.policies, show_policy)
}

pub fn get_policy(draft: &Draft, call: &Call) -> Answer {
    locate(draft, call, "policy", |binding| &binding.policies)
        .map(|(binding, policy, _)| show_policy(&binding, &policy))
}

pub fn create_policy(draft: &mut Draft, call: &Call) -> Answer {
    let mut binding = Binding::clone(bindings::addressed(draft, call)?);
    let policy = draft.item(draft.new_id("pol_")?, policy_in(call, &binding));
    let answer = show_policy(&binding, &policy);
    binding.policies.push(policy);
    save(draft, binding).map(|()| answer)
}

pub fn update_policy(draft: &mut Draft, call: &Call) -> Answer {
    let (mut binding, mut policy, index) = locate(draft, call, "policy", |binding| &binding.policies)?;
    merge(&mut policy.value, &policy_in(call, &binding));
    let answer = show_policy(&binding, &policy);
    binding.policies.splice(index..=index, [policy]);
    save(draft, binding).map(|()| answer)
}

pub fn delete_policy(draft: &mut Draft, call: &Call) -> Answer {
    let (mut binding, _, index) = locate(draft, call, "policy", |binding| &binding.policies)?;
    binding.policies.remove(index);
    binding.mark_as_set(&["policies"]);
    save(draft, binding).map(|()| Value::Null)
}

fn show_group(binding: &Binding, group: &Item<()>) -> Value {
    view(&group.id, group.created_at, [json!({"group_id": group.id}), owner(binding)])
}

pub fn list_groups(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    list_all(draft, call, |binding| &binding.access_groups, show_group)
}

pub fn add_group(draft: &mut Draft, call: &Call) -> Answer {
    let (mut binding, group) =
        (Binding::clone(bindings::addressed(draft, call)?), draft.item(group_in(call)?, ()));
    if binding.access_groups.iter().any(|other| other.id == group.id) {
        return Err(Problem::conflict("group_id", "the binding already has this access group"));
    }
    let answer = show_group(&binding, &group);
    binding.access_groups.push(group);
    save(draft, binding).map(|()| answer)
}

pub fn remove_group(draft: &mut Draft, call: &Call) -> Answer {
    let (mut binding, _, index) = locate(draft, call, "group_id", |binding| &binding.access_groups)?;
    binding.access_groups.remove(index);
    if binding.access_groups.is_empty() {
        bindings::check_may_open(call)?;
    }
    save(draft, binding).map(|()| Value::Null)
}

fn show_role(binding: &Binding, role: &Item<Role>) -> Value {
    let Role { name, description, groups } = &role.value;
    view(
        &role.id,
        role.created_at,
        [json!({"role_name": name, "description": description, "groups": groups}), owner(binding)],
    )
}

pub fn list_roles(draft: &Draft, call: &Call) -> Answer<Vec<Value>> {
    list_all(draft, call, |binding| &binding.roles, show_role)
}

pub fn get_role(draft: &Draft, call: &Call) -> Answer {
    locate(draft, call, "role", |binding| &binding.roles).map(|(binding, role, _)| show_role(&binding, &role))
}

pub fn create_role(draft: &mut Draft, call: &Call) -> Answer {
    let NewRole { binding_id, role_name: name, description } = call.parsed()?;
    check_name("role_name", &name)?;
    let mut binding = Binding::clone(bindings::of_provider(draft, call, &binding_id)?);
    if binding.roles.iter().any(|role| role.value.name == name) {
        return Err(Problem::conflict("role_name", "the binding already has this role"));
    }
    let role = draft.item(draft.new_id("rol_")?, Role { name, description, groups: Vec::new() });
    let answer = show_role(&binding, &role);
    binding.roles.push(role);
    save(draft, binding).map(|()| answer)
}

pub fn delete_role(draft: &mut Draft, call: &Call) -> Answer {
    let (mut binding, _, index) = locate(draft, call, "role", |binding| &binding.roles)?;
    binding.roles.remove(index);
    binding.mark_as_set(&["roles"]);
    save(draft, binding).map(|()| Value::Null)
}

fn change_holders(
    draft: &mut Draft,
    call: &Call,
    change: impl FnOnce(&mut Vec<String>) -> Answer<()>,
) -> Answer {
    let (mut binding, mut role, index) = locate(draft, call, "role", |binding| &binding.roles)?;
    change(&mut role.value.groups)?;
    let answer = show_role(&binding, &role);
    binding.roles.splice(index..=index, [role]);
    save(draft, binding).map(|()| answer)
}

pub fn grant_role(draft: &mut Draft, call: &Call) -> Answer {
    change_holders(draft, call, |groups| {
        let group = group_in(call)?;
        if groups.contains(&group) {
            return Err(Problem::conflict("group_id", "the group already has this role"));
        }
        groups.push(group);
        Ok(())
    })
}

pub fn withdraw_role(draft: &mut Draft, call: &Call) -> Answer {
    change_holders(draft, call, |groups| {
        let (wanted, before) = (call.parameter("group_id"), groups.len());
        groups.retain(|group| group != wanted);
        if groups.len() < before { Ok(()) } else { Err(Problem::not_found("group", wanted)) }
    })
}
