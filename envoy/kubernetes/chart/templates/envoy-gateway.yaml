{{- if .Values.envoyGateway.enabled }}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: {{ include "portcullis.qualifiedName" . }}
  namespace: {{ .Values.envoyGateway.namespace | quote }}
  labels:
    {{- include "portcullis.labels" . | nindent 4 }}
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ .Values.envoyGateway.gateway | quote }}}
  extAuth:
    grpc:
      backendRefs:
        - {name: {{ include "portcullis.name" . }}, namespace: {{ .Release.Namespace | quote }}, port: 9191}
    timeout: 10s
    failOpen: false
    statusOnError: 503
{{- if ne .Values.envoyGateway.namespace .Release.Namespace }}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  {{- include "portcullis.metadata" . | nindent 2 }}
spec:
  from:
    - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: {{ .Values.envoyGateway.namespace | quote }}}
  to:
    - {group: "", kind: Service, name: {{ include "portcullis.name" . }}}
{{- end }}
{{- end }}
