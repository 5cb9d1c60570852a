apiVersion: v2
name: portcullis
description: An external authorization server for Envoy, Istio and Envoy Gateway
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
