package provider

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"portcullis/terraform-provider-portcullis/internal/api"
	"portcullis/terraform-provider-portcullis/internal/fields"
)

// lists are the attributes that separate resources can manage instead.
var lists = []string{"policies", "access_groups", "roles"}

func providerField() *fields.Field {
	return parentField("provider_id", "The id or the name of the stored provider.")
}

func binding() *kind {
	own := append(fields.Of("binding"), idField(), providerField(), &fields.Field{
		Name: "force", Kind: fields.Boolean,
		Description: "Allows a change that opens the host to everyone who can sign in, by removing its last access group or by enabling it without one.",
	})
	// Terraform keeps the name `provider` for itself.
	own.Named("provider").Name = "login_provider"
	own.Named("hostname").Same = sameHost
	own.Named("access_groups").Same = fields.SameItems
	own.Named("request_headers").Sensitive = true
	own.Named("request_headers").Description = "Fixed headers for the backend."
	own.Named("tls").Description = "With `auto`, the gateway orders a certificate for this host."
	own.Change(func(field *fields.Field) {
		field.Adopted = true
		field.Description += " If you never set it, separate resources may manage it."
	}, lists...)
	return &kind{
		name:        "binding",
		description: "A protected host. Write its `policies` and `access_groups` here, so that they change in one step.",
		fields:      own,
		importID:    "PROVIDER/BINDING",
		lookup:      "hostname",
		find: func(step *step, parts []string) (fields.Values, error) {
			found, err := step.get("proxy-providers", parts[0], "bindings", parts[1])
			return fields.Values{"id": found["id"], "provider_id": found["provider_id"]}, err
		},
		create: createBinding,
		read:   func(step *step) (api.Object, error) { return step.get(bindingPath(step.prior, "id")...) },
		update: updateBinding,
		remove: func(step *step) error { return step.reviewDelete(bindingPath(step.prior, "id")) },
	}
}

// sameHost allows for the server's spelling, which is in lower case and has no final dot.
func sameHost(ours, theirs any) bool {
	return ours != nil && strings.EqualFold(strings.TrimSuffix(fmt.Sprint(ours), "."), fmt.Sprint(theirs))
}

func bindingPath(values fields.Values, idName string, below ...string) []string {
	return append([]string{"proxy-providers", api.Text(values, "provider_id"), "bindings", api.Text(values, idName)}, below...)
}

func bindingBody(step *step) api.Object {
	body := step.kind.fields.Body(step.wanted)
	// The API takes no empty list of groups, since people expect that to let nobody in.
	if len(api.List(body, "access_groups")) == 0 {
		delete(body, "access_groups")
	}
	return body
}

// checkMayOpen is for a change after which everyone who can sign in may use the host.
func checkMayOpen(step *step, name, summary, remedy string) error {
	if step.wanted["force"] == true {
		return nil
	}
	detail := "Without an access group, everyone who can sign in may use the host. " + remedy + " If that is what you mean, set `force = true`."
	return attributeError{name, summary, detail}
}

func createBinding(step *step) (api.Object, error) {
	body := bindingBody(step)
	if step.wanted["access_groups"] != nil && body["access_groups"] == nil {
		if err := checkMayOpen(step, "access_groups", "The list of access groups is empty", "Add a group, or leave the attribute out."); err != nil {
			return nil, err
		}
	}
	path := []string{"proxy-providers", api.Text(step.wanted, "provider_id"), "bindings"}
	answer, err := step.write(api.Call{Method: http.MethodPost, Path: path, Body: body})
	if err == nil && answer["enabled"] != false {
		step.created[api.Text(answer, "id")], step.created[api.Text(step.wanted, "hostname")] = true, true
	}
	return answer, err
}

func updateBinding(step *step) (api.Object, error) {
	current, err := step.client.Get(step.ctx, bindingPath(step.prior, "id")...)
	if err != nil {
		return nil, err
	}
	// What is left of the stored object are the lists of other resources, and the keys of a newer server.
	body := maps.Clone(current.Body)
	for _, field := range step.kind.fields {
		if !field.Adopted || step.wanted[field.Name] != nil || slices.Contains(step.dropped, field.Name) {
			delete(body, field.Key)
		}
	}
	maps.Copy(body, bindingBody(step))
	call := api.Call{Method: http.MethodPut, Path: bindingPath(step.prior, "id"), Body: body, Version: current.Version}
	if body["access_groups"] == nil {
		if err := checkStaysClosed(step, current.Body, body); err != nil {
			return nil, err
		}
		call = call.With("force", "true")
	}
	return step.review(call)
}

// checkStaysClosed is for a binding that is to have no access group.
func checkStaysClosed(step *step, current, body api.Object) error {
	switch {
	case current["access_groups"] != nil:
		return checkMayOpen(step, "access_groups", "This removes the last access group", "Keep a group.")
	case current["enabled"] == false && body["enabled"] != false && step.lostItsGroups(api.Text(current, "id")):
		return checkMayOpen(step, "enabled", "This enables a binding that has lost its last access group",
			"Write `access_groups` in this resource, or set `enabled = false` until a separate group exists.")
	}
	return nil
}

// lostItsGroups asks the audit log whether the last group went while the binding was disabled. In doubt, it did.
func (step *step) lostItsGroups(id string) bool {
	hasLost := true
	_, err := step.client.Find(step.ctx, []string{"audit"}, id, func(row api.Object) bool {
		before, after := api.Member(api.Member(row, "before"), id), api.Member(api.Member(row, "after"), id)
		if before["access_groups"] != nil {
			return true
		}
		hasLost = after["enabled"] != false
		return !hasLost
	})
	return err != nil || hasLost
}
