{{- if .Values.istio.enabled }}
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: {{ include "portcullis.qualifiedName" . }}
  namespace: {{ .Values.istio.namespace | quote }}
  labels:
    {{- include "portcullis.labels" . | nindent 4 }}
spec:
  action: CUSTOM
  provider:
    name: {{ include "portcullis.name" . }}
  # The empty rule sends every request to Portcullis. A rule on hosts or paths could be dodged by spelling.
  rules: [{}]
  selector:
    # Helm merges maps, so a default in values.yaml would be added to your labels, and the policy would match no pod.
    matchLabels: {{ .Values.istio.selector | default (dict "istio" "ingressgateway") | toJson }}
{{- end }}
