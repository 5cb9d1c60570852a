package provider

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/terraform-plugin-framework/diag"
	"github.com/hashicorp/terraform-plugin-framework/path"
	"github.com/hashicorp/terraform-plugin-framework/resource"

	"portcullis/terraform-provider-portcullis/internal/api"
	"portcullis/terraform-provider-portcullis/internal/fields"
)

// kind is all that differs between resources.
type kind struct {
	name, description string
	fields            fields.Fields
	// importID is the form of the id for `terraform import`. find returns the values that lead read to the object.
	importID string
	find     func(step *step, parts []string) (fields.Values, error)
	// lookup is the attribute by which a data source finds the object. It is empty where there is no data source.
	lookup string

	// Each returns the object as the API shows it. create returns it with an error too, if it exists but is incomplete.
	create, read, update func(*step) (api.Object, error)
	remove               func(*step) error
}

func idField() *fields.Field {
	return &fields.Field{Name: "id", Key: "id", Description: "The id that Portcullis gave it.", ReadOnly: true, Stable: true}
}

// parentField is part of the object's address, and not of its body.
func parentField(name, description string) *fields.Field {
	return &fields.Field{Name: name, Description: description, Required: true, Replaces: true}
}

// configuredKey is where the private state lists the adopted attributes that the configuration has set.
const configuredKey = "configured"

type privateState interface {
	GetKey(context.Context, string) ([]byte, diag.Diagnostics)
	SetKey(context.Context, string, []byte) diag.Diagnostics
}

type managed struct {
	kind    *kind
	session *session
}

func (own *managed) Metadata(_ context.Context, _ resource.MetadataRequest, response *resource.MetadataResponse) {
	response.TypeName = "portcullis_" + own.kind.name
}

func (own *managed) Schema(_ context.Context, _ resource.SchemaRequest, response *resource.SchemaResponse) {
	response.Schema.MarkdownDescription, response.Schema.Attributes = own.kind.description, own.kind.fields.ForResource()
}

func (own *managed) Configure(_ context.Context, request resource.ConfigureRequest, _ *resource.ConfigureResponse) {
	own.session, _ = request.ProviderData.(*session)
}

func (own *managed) step(ctx context.Context, diagnostics *diag.Diagnostics, wanted, prior fields.Values) *step {
	return &step{session: own.session, ctx: ctx, kind: own.kind, diagnostics: diagnostics, wanted: wanted, prior: prior}
}

func (own *managed) inTurn(step *step, action func() error) {
	step.run(func() error {
		own.session.turn.Lock()
		defer own.session.turn.Unlock()
		return action()
	})
}

func dropped(ctx context.Context, private privateState, wanted fields.Values) []string {
	var names []string
	// Nothing is stored after an import, and then nothing has been dropped.
	if text, _ := private.GetKey(ctx, configuredKey); json.Unmarshal(text, &names) != nil {
		return nil
	}
	return slices.DeleteFunc(names, func(name string) bool { return wanted[name] != nil })
}

// ModifyPlan leaves alone a list that the configuration never set, and removes one that was taken out of it.
func (own *managed) ModifyPlan(ctx context.Context, request resource.ModifyPlanRequest, response *resource.ModifyPlanResponse) {
	plan, prior, wanted := fields.Decode(request.Plan.Raw), fields.Decode(request.State.Raw), fields.Decode(request.Config.Raw)
	if plan == nil || prior == nil {
		return
	}
	gone := dropped(ctx, request.Private, wanted)
	for _, field := range own.kind.fields {
		switch isGone := slices.Contains(gone, field.Name); {
		case !field.Adopted || wanted[field.Name] != nil:
		case field.Kind != fields.Text && isGone:
			delete(plan, field.Name)
		case field.Kind != fields.Text:
			plan[field.Name] = prior[field.Name]
		case isGone:
			plan[field.Name] = fields.Unknown{}
			if field.Replaces {
				response.RequiresReplace.Append(path.Root(field.Name))
			}
		}
	}
	response.Plan.Raw = fields.Encode(request.Plan.Raw.Type(), plan)
}

// settled returns the plan, with what was unknown in it taken from the answer.
func (step *step) settled(plan fields.Values, answer api.Object, private privateState) fields.Values {
	values, configured := maps.Clone(plan), []string{}
	for _, field := range step.kind.fields {
		if plan[field.Name] == (fields.Unknown{}) {
			readable := *field
			readable.Unread = false
			values[field.Name] = fields.Fields{&readable}.Refresh(nil, answer)[field.Name]
		}
		if field.Adopted && step.wanted[field.Name] != nil {
			configured = append(configured, field.Name)
		}
	}
	text, _ := json.Marshal(configured)
	step.diagnostics.Append(private.SetKey(step.ctx, configuredKey, text)...)
	return values
}

func (own *managed) Create(ctx context.Context, request resource.CreateRequest, response *resource.CreateResponse) {
	step := own.step(ctx, &response.Diagnostics, fields.Decode(request.Config.Raw), nil)
	own.inTurn(step, func() error {
		answer, err := own.kind.create(step)
		if answer != nil {
			response.State.Raw = fields.Encode(request.Plan.Raw.Type(), step.settled(fields.Decode(request.Plan.Raw), answer, response.Private))
		}
		return err
	})
}

func (own *managed) Read(ctx context.Context, request resource.ReadRequest, response *resource.ReadResponse) {
	step := own.step(ctx, &response.Diagnostics, nil, fields.Decode(request.State.Raw))
	step.run(func() error {
		answer, err := own.kind.read(step)
		if api.IsNotFound(err) {
			response.State.RemoveResource(ctx)
			return nil
		}
		if err == nil {
			response.State.Raw = fields.Encode(request.State.Raw.Type(), own.kind.fields.Refresh(step.prior, answer))
		}
		return err
	})
}

func (own *managed) Update(ctx context.Context, request resource.UpdateRequest, response *resource.UpdateResponse) {
	step := own.step(ctx, &response.Diagnostics, fields.Decode(request.Config.Raw), fields.Decode(request.State.Raw))
	step.dropped = dropped(ctx, request.Private, step.wanted)
	own.inTurn(step, func() error {
		answer, err := own.kind.update(step)
		if err == nil {
			response.State.Raw = fields.Encode(request.Plan.Raw.Type(), step.settled(fields.Decode(request.Plan.Raw), answer, response.Private))
		}
		return err
	})
}

func (own *managed) Delete(ctx context.Context, request resource.DeleteRequest, response *resource.DeleteResponse) {
	step := own.step(ctx, &response.Diagnostics, nil, fields.Decode(request.State.Raw))
	own.inTurn(step, func() error { return unlessGone(own.kind.remove(step)) })
}

func unlessGone(err error) error {
	if api.IsNotFound(err) {
		return nil
	}
	return err
}

func (own *managed) ImportState(ctx context.Context, request resource.ImportStateRequest, response *resource.ImportStateResponse) {
	count := strings.Count(own.kind.importID, "/") + 1
	step, parts := own.step(ctx, &response.Diagnostics, nil, nil), strings.SplitN(request.ID, "/", count)
	if len(parts) != count || slices.Contains(parts, "") {
		response.Diagnostics.AddError("The id has the wrong form", fmt.Sprintf("Write it as %s.", own.kind.importID))
		return
	}
	step.run(func() error {
		values, err := own.kind.find(step, parts)
		if err == nil {
			response.State.Raw = fields.Encode(response.State.Schema.Type().TerraformType(ctx), values)
		}
		return err
	})
}
