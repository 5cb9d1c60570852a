// Checks manifests against the real types of Kubernetes, Istio, Envoy Gateway and the Gateway API, refusing unknown keys.
//
// Usage: manifests FILE, or manifests FOLDER for a kustomization. Prints the objects as a JSON list.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"

	envoygateway "github.com/envoyproxy/gateway/api/v1alpha1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	mesh "istio.io/api/mesh/v1alpha1"
	istionetworking "istio.io/api/networking/v1alpha3"
	security "istio.io/api/security/v1beta1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	gateway "sigs.k8s.io/gateway-api/apis/v1beta1"
	strict "sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/api/provider"
	"sigs.k8s.io/kustomize/api/resmap"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

// Istio's types are protobuf messages, which have a JSON form of their own.
type message[T proto.Message] struct{ empty T }

func (m *message[T]) UnmarshalJSON(text []byte) error {
	return protojson.Unmarshal(text, m.empty.ProtoReflect().New().Interface())
}

type withSpec[T any] struct {
	meta.TypeMeta `json:",inline"`
	Metadata      meta.ObjectMeta `json:"metadata"`
	Spec          T               `json:"spec"`
}

type operatorSpec struct {
	MeshConfig message[*mesh.MeshConfig] `json:"meshConfig"`
}

func typeOf(kind string) any {
	return map[string]any{
		"v1 Namespace":                  &core.Namespace{},
		"v1 Service":                    &core.Service{},
		"v1 ServiceAccount":             &core.ServiceAccount{},
		"v1 ConfigMap":                  &core.ConfigMap{},
		"v1 Secret":                     &core.Secret{},
		"apps/v1 Deployment":            &apps.Deployment{},
		"policy/v1 PodDisruptionBudget": &policy.PodDisruptionBudget{},
		"install.istio.io/v1alpha1 IstioOperator":          &withSpec[operatorSpec]{},
		"security.istio.io/v1 AuthorizationPolicy":         &withSpec[message[*security.AuthorizationPolicy]]{},
		"networking.istio.io/v1 ServiceEntry":              &withSpec[message[*istionetworking.ServiceEntry]]{},
		"gateway.envoyproxy.io/v1alpha1 SecurityPolicy":    &envoygateway.SecurityPolicy{},
		"gateway.networking.k8s.io/v1 HTTPRoute":           &gateway.HTTPRoute{},
		"gateway.networking.k8s.io/v1beta1 ReferenceGrant": &gateway.ReferenceGrant{},
	}[kind]
}

func load(path string) (resmap.ResMap, error) {
	disk := filesys.MakeFsOnDisk()
	if disk.IsDir(path) {
		return krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(disk, path)
	}
	text, err := disk.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return resmap.NewFactory(provider.NewDefaultDepProvider().GetResourceFactory()).NewResMapFromBytes(text)
}

func check(path string) error {
	objects, err := load(path)
	if err != nil {
		return err
	}
	for _, object := range objects.Resources() {
		kind := object.GetApiVersion() + " " + object.GetKind()
		text, err := object.MarshalJSON()
		if err != nil {
			return err
		}
		if unknown, err := strict.UnmarshalStrict(text, typeOf(kind)); err != nil || unknown != nil {
			return fmt.Errorf("%s %s: %v %v", kind, object.GetName(), err, unknown)
		}
	}
	return json.NewEncoder(os.Stdout).Encode(objects.Resources())
}

func main() {
	if err := check(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}
