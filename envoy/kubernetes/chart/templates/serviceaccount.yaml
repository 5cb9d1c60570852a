apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "portcullis.metadata" . | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
