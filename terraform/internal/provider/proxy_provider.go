package provider

import (
	"fmt"
	"net/http"

	"portcullis/terraform-provider-portcullis/internal/api"
	"portcullis/terraform-provider-portcullis/internal/fields"
)

func proxyProvider() *kind {
	own := append(fields.Of("provider"), idField())
	own.Change(func(field *fields.Field) { field.Sensitive, field.Unread = true, true },
		"client_secret", "client_key", "cookie_secrets", "registration_token")
	own.Named("redirect_port").Unread = true
	own.Named("authorization_parameters").Sensitive = true
	own.Named("client_id").Adopted = true
	own.Named("client_id").Description += " With an `issuer` and without this, Portcullis registers a client."
	own.Named("name").Description = "Its name, to which sessions are bound."
	address := func(step *step) []string { return []string{"proxy-providers", api.Text(step.prior, "id")} }
	return &kind{
		name:        "proxy_provider",
		description: "A stored provider. It groups bindings and, if it has more than a name, logs people in on them.",
		fields:      own,
		importID:    "PROVIDER",
		lookup:      "name",
		find:        func(_ *step, parts []string) (fields.Values, error) { return fields.Values{"id": parts[0]}, nil },
		create: func(step *step) (api.Object, error) {
			answer, err := step.write(api.Call{Method: http.MethodPost, Path: []string{"proxy-providers"}, Body: own.Body(step.wanted)})
			return api.Member(answer, "provider"), err
		},
		read: func(step *step) (api.Object, error) { return step.get(address(step)...) },
		update: func(step *step) (api.Object, error) {
			body := own.Body(step.wanted)
			// The API keeps a secret that a call says nothing of.
			for _, key := range []string{"client_secret", "client_key"} {
				if step.prior[key] != nil && body[key] == nil {
					body[key] = nil
				}
			}
			return step.review(api.Call{Method: http.MethodPut, Path: address(step), Body: body})
		},
		remove: func(step *step) error {
			left, err := step.get(append(address(step), "bindings")...)
			if err != nil {
				return err
			}
			if err = step.reviewDelete(address(step)); err == nil && len(api.List(left, "items")) > 0 {
				detail := fmt.Sprintf("The provider still had %s that this configuration does not manage. The audit log has their settings.", left["total"])
				step.diagnostics.AddWarning("Bindings were deleted with the provider", detail)
			}
			return err
		},
	}
}
