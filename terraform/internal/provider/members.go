package provider

import (
	"fmt"
	"net/http"
	"slices"

	"portcullis/terraform-provider-portcullis/internal/api"
	"portcullis/terraform-provider-portcullis/internal/fields"
)

func bindingField() *fields.Field {
	return parentField("binding_id", "The id or the hostname of the binding.")
}

// findMember returns the values for a member of the binding in an import's id. isWanted is given each item of the list.
func findMember(step *step, parts []string, list string, isWanted func(api.Object) bool) (fields.Values, error) {
	binding, err := step.get("proxy-providers", parts[0], "bindings", parts[1])
	if err != nil {
		return nil, err
	}
	path := []string{"proxy-providers", parts[0], list}
	item, err := step.client.Find(step.ctx, path, api.Text(binding, "hostname"), func(item api.Object) bool {
		return item["binding_id"] == binding["id"] && isWanted(item)
	})
	return fields.Values{"provider_id": binding["provider_id"], "binding_id": binding["id"], "id": item["id"]}, err
}

func memberPath(values fields.Values, list string, below ...string) []string {
	return append([]string{"proxy-providers", api.Text(values, "provider_id"), list, api.Text(values, "id")}, below...)
}

func accessPolicy() *kind {
	own := append(fields.Of("policy"), idField(), providerField(), bindingField())
	own.Named("priority").Required = true
	own.Named("priority").Description = "The policy with the lowest number applies. It is required here, so that the order of creation does not decide."
	read := func(step *step) (api.Object, error) { return step.get(memberPath(step.prior, "policies")...) }
	return &kind{
		name:        "access_policy",
		description: "One policy of a binding that has no `policies` of its own.",
		fields:      own,
		importID:    "PROVIDER/BINDING/POLICY",
		find: func(step *step, parts []string) (fields.Values, error) {
			return findMember(step, parts, "policies", func(policy api.Object) bool { return policy["id"] == parts[2] || policy["name"] == parts[2] })
		},
		create: func(step *step) (api.Object, error) {
			step.warnIfLate()
			path := bindingPath(step.wanted, "binding_id", "policies")
			return step.review(api.Call{Method: http.MethodPost, Path: path, Body: own.Body(step.wanted)})
		},
		read:   read,
		update: func(step *step) (api.Object, error) { return step.patch(memberPath(step.prior, "policies")) },
		remove: func(step *step) error { return step.reviewDelete(memberPath(step.prior, "policies")) },
	}
}

// patch gives the object at a path the wanted values, and no others.
func (step *step) patch(path []string) (api.Object, error) {
	current, err := step.client.Get(step.ctx, path...)
	if err != nil {
		return nil, err
	}
	own := step.kind.fields
	body := api.MergePatch(own.Body(own.Refresh(nil, current.Body)), own.Body(step.wanted))
	return step.review(api.Call{Method: http.MethodPatch, Path: path, Body: body, Version: current.Version})
}

func accessGroup() *kind {
	own := fields.Fields{
		{Name: "id", Key: "id", ReadOnly: true, Description: "The same as `group_id`."},
		{Name: "group_id", Key: "group_id", Required: true, Description: "The group as tokens spell it."},
		{Name: "force", Kind: fields.Boolean, Description: "With `true`, destroying the binding's last group opens the host to everyone who can sign in. " +
			"Otherwise it disables the binding. Apply this before you destroy."},
		providerField(), bindingField(),
	}
	add := func(step *step) (api.Object, error) {
		path := bindingPath(step.wanted, "binding_id", "access", "groups")
		return step.review(api.Call{Method: http.MethodPost, Path: path, Body: own.Body(step.wanted)})
	}
	read := func(step *step) (api.Object, error) {
		binding, err := step.get(bindingPath(step.prior, "binding_id")...)
		if group := step.prior["group_id"]; err == nil && !slices.Contains(api.List(binding, "access_groups"), group) {
			return nil, api.NotFound
		}
		return api.Object{"id": step.prior["group_id"], "group_id": step.prior["group_id"]}, err
	}
	return &kind{
		name:        "binding_access_group",
		description: "One access group of a binding that has no `access_groups` of its own.",
		fields:      own,
		importID:    "PROVIDER/BINDING/GROUP",
		find: func(step *step, parts []string) (fields.Values, error) {
			binding, err := step.get("proxy-providers", parts[0], "bindings", parts[1])
			return fields.Values{"provider_id": binding["provider_id"], "binding_id": binding["id"], "group_id": parts[2]}, err
		},
		create: func(step *step) (api.Object, error) {
			step.warnIfLate()
			return add(step)
		},
		read: read,
		update: func(step *step) (api.Object, error) {
			if step.wanted["group_id"] == step.prior["group_id"] {
				return read(step)
			}
			// The new group comes first, so that the host is never without one.
			answer, err := add(step)
			if err != nil {
				return nil, err
			}
			return answer, unlessGone(removeGroup(step))
		},
		remove: removeGroup,
	}
}

func removeGroup(step *step) error {
	binding, err := step.client.Get(step.ctx, bindingPath(step.prior, "binding_id")...)
	if err != nil {
		return err
	}
	group := api.Text(step.prior, "group_id")
	call := api.Call{Method: http.MethodDelete, Path: bindingPath(step.prior, "binding_id", "access", "groups", group)}
	if !slices.Equal(api.List(binding.Body, "access_groups"), []any{group}) {
		_, err = step.review(call)
	} else if step.prior["force"] == true {
		_, err = step.review(call.With("force", "true"))
	} else {
		closed := api.Object{"enabled": false, "access_groups": nil}
		call = api.Call{Method: http.MethodPatch, Path: bindingPath(step.prior, "binding_id"), Body: closed, Version: binding.Version}
		if _, err = step.write(call.With("force", "true")); err == nil {
			detail := "%q was the last access group of %s. Without one, everyone who can sign in could use the host, so it now refuses every request."
			step.diagnostics.AddWarning("The binding was disabled", fmt.Sprintf(detail, group, binding.Body["hostname"]))
		}
	}
	return err
}

func role() *kind {
	own := slices.DeleteFunc(fields.Of("role"), func(field *fields.Field) bool { return field.Name == "binding_id" })
	own.Change(func(field *fields.Field) { field.Replaces = true }, "role_name", "description")
	own.Named("role_name").Description = "The name that `require_app_mapping` asks for."
	own.Named("description").Description = "What the role is for."
	groups := &fields.Field{Name: "groups", Key: "groups", Description: "The groups that hold the role.", Kind: fields.List, Item: &fields.Field{}, Same: fields.SameItems}
	own = append(own, groups, idField(), providerField(), bindingField())
	read := func(step *step) (api.Object, error) { return step.get(memberPath(step.prior, "roles")...) }
	return &kind{
		name:        "binding_role",
		description: "One domain role of a binding that has no `roles` of its own.",
		fields:      own,
		importID:    "PROVIDER/BINDING/ROLE",
		find: func(step *step, parts []string) (fields.Values, error) {
			return findMember(step, parts, "roles", func(role api.Object) bool { return role["id"] == parts[2] || role["role_name"] == parts[2] })
		},
		create: func(step *step) (api.Object, error) {
			body := own.Body(step.wanted)
			delete(body, "groups")
			body["binding_id"] = step.wanted["binding_id"]
			path := []string{"proxy-providers", api.Text(step.wanted, "provider_id"), "roles"}
			created, err := step.review(api.Call{Method: http.MethodPost, Path: path, Body: body})
			if err != nil {
				return nil, err
			}
			return created, setHolders(step, created)
		},
		read: read,
		update: func(step *step) (api.Object, error) {
			current, err := read(step)
			if err != nil {
				return nil, err
			}
			return current, setHolders(step, current)
		},
		remove: func(step *step) error { return step.reviewDelete(memberPath(step.prior, "roles")) },
	}
}

// setHolders takes the role away before it gives it, so that the old and the new groups never hold it together.
func setHolders(step *step, role api.Object) error {
	owner := fields.Values{"provider_id": step.wanted["provider_id"], "id": role["id"]}
	held, wanted := api.List(role, "groups"), api.List(step.wanted, "groups")
	var calls []api.Call
	for _, group := range held {
		if !slices.Contains(wanted, group) {
			calls = append(calls, api.Call{Method: http.MethodDelete, Path: memberPath(owner, "roles", "groups", fmt.Sprint(group))})
		}
	}
	for index, group := range wanted {
		if !slices.Contains(held, group) && slices.Index(wanted, group) == index {
			calls = append(calls, api.Call{Method: http.MethodPost, Path: memberPath(owner, "roles", "groups"), Body: api.Object{"group_id": group}})
		}
	}
	for _, call := range calls {
		if _, err := step.review(call); err != nil {
			return err
		}
	}
	return nil
}
