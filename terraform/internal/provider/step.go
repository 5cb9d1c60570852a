package provider

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/hashicorp/terraform-plugin-framework/diag"

	"portcullis/terraform-provider-portcullis/internal/api"
	"portcullis/terraform-provider-portcullis/internal/fields"
)

const maxExamples = 8

// step is one thing that Terraform does to one resource.
type step struct {
	*session
	ctx         context.Context
	kind        *kind
	diagnostics *diag.Diagnostics
	// wanted is the configuration, and prior is the state before this step.
	wanted, prior fields.Values
	// dropped names the adopted attributes that the configuration used to set, and no longer does.
	dropped []string
}

// attributeError is a refusal by the provider itself.
type attributeError struct{ name, summary, detail string }

func (err attributeError) Error() string {
	return err.summary
}

// run turns the action's error into diagnostics.
func (step *step) run(action func() error) {
	if step.session == nil {
		step.diagnostics.AddError("The provider is not configured yet", "Its url or its token depends on a resource that does not exist yet. Create that first, with -target.")
		return
	}
	err := action()
	problem, isProblem := errors.AsType[*api.Problem](err)
	own, isOwn := errors.AsType[attributeError](err)
	switch {
	case isOwn:
		found, _ := step.kind.fields.Locate(own.name)
		step.diagnostics.AddAttributeError(found, own.summary, own.detail)
	case isProblem && len(problem.Errors) > 0:
		for _, fault := range problem.Errors {
			step.report(fault.Field, fault.Message)
		}
	case isProblem && problem.Status == http.StatusPreconditionFailed:
		step.diagnostics.AddError("The object changed during the apply", "Someone else changed it, so nothing was overwritten. Run Terraform again.")
	case err != nil:
		step.diagnostics.AddError("The call to Portcullis failed", sentence(err.Error()))
	}
}

// A policy is checked as a part of its binding.
var policyPlace = regexp.MustCompile(`^policies\[\d+\]\.`)

func (step *step) report(field, message string) {
	const summary = "Portcullis refused the change"
	for _, name := range []string{field, policyPlace.ReplaceAllString(field, "")} {
		if found, isFound := step.kind.fields.Locate(name); isFound {
			step.diagnostics.AddAttributeError(found, summary, sentence(message))
			return
		}
	}
	step.diagnostics.AddError(summary, strings.TrimPrefix(field+": ", ": ")+sentence(message))
}

func (step *step) get(path ...string) (api.Object, error) {
	reply, err := step.client.Get(step.ctx, path...)
	return reply.Body, err
}

// write is for a call that cannot open a host further than the configuration asks.
func (step *step) write(call api.Call) (api.Object, error) {
	reply, err := step.client.Send(step.ctx, call)
	for _, warning := range reply.Warnings {
		step.diagnostics.AddWarning("Portcullis has a warning about this change", sentence(warning))
	}
	return reply.Body, err
}

// review makes a dry run first, and warns if the write lets more through. Later steps may close that again, or may fail.
func (step *step) review(call api.Call) (api.Object, error) {
	rehearsal, err := step.client.Send(step.ctx, call.With("dry_run", "true"))
	if err != nil {
		return nil, err
	}
	answer, err := step.write(call)
	switch verdict := api.Text(rehearsal.Body, "access_verdict"); {
	case err != nil || verdict == "same" || verdict == "narrower":
	case verdict == "unknown":
		step.diagnostics.AddWarning("This step may have let more requests through", examples(rehearsal.Body))
	default:
		step.diagnostics.AddWarning("This step has let more requests through", examples(rehearsal.Body))
	}
	return answer, err
}

// reviewDelete is for an object whose removal may let more through.
func (step *step) reviewDelete(path []string) error {
	_, err := step.review(api.Call{Method: http.MethodDelete, Path: path})
	return err
}

func examples(dryRun api.Object) string {
	var lines []string
	for _, item := range api.List(dryRun, "access_changes") {
		if change, _ := item.(api.Object); change["direction"] == "gained" {
			lines = append(lines, sentence(fmt.Sprintf("%s gains %s %s", change["who"], change["method"], change["url"])))
		}
	}
	for _, item := range api.List(dryRun, "access_unknown") {
		doubt, _ := item.(api.Object)
		lines = append(lines, sentence(api.Text(doubt, "reason")))
	}
	if len(lines) > maxExamples {
		lines = append(lines[:maxExamples], fmt.Sprintf("There are %d more examples.", len(lines)-maxExamples))
	}
	return strings.Join(lines, "\n")
}

// warnIfLate is for a policy or a group that arrives after its binding has begun to serve.
func (step *step) warnIfLate() {
	if step.created[api.Text(step.wanted, "binding_id")] {
		step.diagnostics.AddWarning(
			"The host was served for a moment without this",
			"Terraform creates a binding before its policies and its groups. To have the host protected from its first "+
				"request, write them as `policies` and `access_groups` in the portcullis_binding itself.",
		)
	}
}

// sentence begins one of the API's messages with a capital, unless it begins with a key, and ends it with a full stop.
func sentence(message string) string {
	if first, _, _ := strings.Cut(message, " "); first != "" && first[0] < 0x80 && !strings.Contains(first, "_") {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	if strings.HasSuffix(message, "?") || strings.HasSuffix(message, ".") {
		return message
	}
	return message + "."
}
