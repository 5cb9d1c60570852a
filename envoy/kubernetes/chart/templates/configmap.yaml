apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "portcullis.metadata" . | nindent 2 }}
data:
  portcullis.yaml: |
    {{- include "portcullis.config" . | nindent 4 }}
