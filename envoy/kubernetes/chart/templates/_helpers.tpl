{{- define "portcullis.name" -}}
{{- ternary .Release.Name (printf "%s-portcullis" .Release.Name) (contains "portcullis" .Release.Name) | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* For objects in another namespace, where two releases of the same name could meet. */}}
{{- define "portcullis.qualifiedName" -}}
{{- include "portcullis.name" . }}.{{ .Release.Namespace -}}
{{- end }}

{{- define "portcullis.selector" -}}
app.kubernetes.io/name: portcullis
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "portcullis.labels" -}}
{{ include "portcullis.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "portcullis.metadata" -}}
name: {{ include "portcullis.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "portcullis.labels" . | nindent 2 }}
{{- end }}

{{- define "portcullis.config" -}}
{{- $control := .Values.config.control }}
{{- if and $control (not $control.store) (not $control.url) }}
{{- fail "config.control has no `store`, so each pod would need a database of its own, and would lose its revocations at a restart. Set `store` to a PostgreSQL address, or set `url` to follow another node." }}
{{- end }}
{{- $listeners := dict "server" (dict "grpc" "0.0.0.0:9191" "http" "0.0.0.0:9192") }}
{{- mergeOverwrite (deepCopy .Values.config) $listeners | toYaml }}
{{- end }}

{{/* A map from the name of each port to its number. A listener on loopback or on a socket has none. */}}
{{- define "portcullis.ports" -}}
grpc: 9191
http-metrics: 9192
{{- $forwardAuth := dig "server" "forward_auth" "listen" "" .Values.config }}
{{- range $name, $address := dict "http-auth" $forwardAuth "admin" (dig "control" "listen" "" .Values.config) }}
{{- if regexMatch "^(0\\.0\\.0\\.0|\\[::\\]):[0-9]+$" $address }}
{{ $name }}: {{ regexFind "[0-9]+$" $address }}
{{- end }}
{{- end }}
{{- end }}
