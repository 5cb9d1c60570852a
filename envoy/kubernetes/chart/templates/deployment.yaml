{{- $repository := required "Set image.repository to the Portcullis image that your cluster can pull." .Values.image.repository }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "portcullis.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "portcullis.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "portcullis.labels" . | fromYaml) .Values.podLabels | toJson }}
      {{- /* A changed file replaces the pods, so that `helm upgrade --wait` fails if it has an error. */}}
      annotations: {{ merge (dict "checksum/config" (include "portcullis.config" . | sha256sum)) .Values.podAnnotations | toJson }}
    spec:
      serviceAccountName: {{ include "portcullis.name" . }}
      automountServiceAccountToken: {{ .Values.serviceAccount.automountToken }}
      enableServiceLinks: false
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "portcullis.selector" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: portcullis
          image: {{ printf "%s:%s" $repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --config, /etc/portcullis/portcullis.yaml]
          {{- range $key := list "env" "envFrom" "resources" }}
          {{- with get $.Values $key }}
          {{ $key }}: {{ toJson . }}
          {{- end }}
          {{- end }}
          ports:
            {{- range $name, $port := include "portcullis.ports" . | fromYaml }}
            - {name: {{ $name }}, containerPort: {{ $port }}}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: http-metrics}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http-metrics}
          lifecycle:
            # Proxies learn that the pod is leaving before it stops accepting.
            preStop: {sleep: {seconds: 5}}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/portcullis, readOnly: true}
            {{- if .Values.existingSecret }}
            - {name: secrets, mountPath: /run/secrets/portcullis, readOnly: true}
            {{- end }}
            {{- range .Values.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "portcullis.name" . }}}
        {{- with .Values.existingSecret }}
        - name: secrets
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- range .Values.volumes }}
        - {{ toJson . }}
        {{- end }}
