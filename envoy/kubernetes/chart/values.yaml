# docs/proxies/kubernetes.md has an example, and explains each value.

image:
  # This is required.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The contents of portcullis.yaml. The chart sets `server.grpc` and `server.http`.
config:
  server:
    # Without this, Portcullis would start a thread for each core of the node.
    threads: 2

# The keys of this Secret become files in /run/secrets/portcullis.
existingSecret: ""
env: []
envFrom: []
volumes: []
volumeMounts: []

replicaCount: 2
resources:
  # There is no CPU limit, because throttling would delay every request that the proxy handles.
  requests: {cpu: 100m, memory: 64Mi}
  limits: {memory: 256Mi}
podDisruptionBudget:
  enabled: true
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

serviceAccount:
  # Portcullis needs its token only to fetch the cluster's own keys.
  automountToken: false
  annotations: {}

# These objects need the Prometheus Operator.
monitoring:
  serviceMonitor: false
  alerts: false
  labels: {}

istio:
  enabled: false
  namespace: istio-system
  # The labels of the pods to protect. The default is `istio: ingressgateway`.
  selector: {}

envoyGateway:
  enabled: false
  gateway: eg
  namespace: default
