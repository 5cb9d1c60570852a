apiVersion: v1
kind: Service
metadata:
  {{- include "portcullis.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "portcullis.selector" . | nindent 4 }}
  ports:
    {{- range $name, $port := include "portcullis.ports" . | fromYaml }}
    - name: {{ $name }}
      port: {{ $port }}
      targetPort: {{ $name }}
      {{- if eq $name "grpc" }}
      appProtocol: grpc
      {{- end }}
    {{- end }}
