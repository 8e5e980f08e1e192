{{/* What the server's pods and the test's have in common. */}}
{{- define "pgkeel.podBasics" -}}
# A Service named pgkeel would add PGKEEL_* variables of its own.
enableServiceLinks: false
automountServiceAccountToken: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- range $key, $value := pick .Values "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ dict $key $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{- define "pgkeel.containerBasics" -}}
image: {{ include "pgkeel.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}

{{- define "pgkeel.pod" -}}
{{- $secrets := include "pgkeel.secrets" . | fromYaml -}}
metadata:
  labels:
    {{- merge (include "pgkeel.selectorLabels" . | fromYaml) .Values.podLabels (include "pgkeel.labels" . | fromYaml) | toYaml | nindent 4 }}
  {{- with .Values.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "pgkeel.podBasics" . | nindent 2 }}
  terminationGracePeriodSeconds: {{ add .Values.shutdown.delaySeconds .Values.shutdown.timeoutSeconds 5 }}
  {{- with .Values.affinity }}
  affinity:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  topologySpreadConstraints:
    {{- with .Values.topologySpreadConstraints }}
    {{- toYaml . | nindent 4 }}
    {{- else }}
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels:
          {{- include "pgkeel.selectorLabels" . | nindent 10 }}
    {{- end }}
  containers:
    - name: pgkeel
      {{- include "pgkeel.containerBasics" . | nindent 6 }}
      {{- with .Values.extraArgs }}
      args:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      env:
        {{- include "pgkeel.environment" . | nindent 8 }}
      ports:
        {{- range $name, $port := .Values.ports }}
        - name: {{ $name }}
          containerPort: {{ $port }}
        {{- end }}
        {{- with include "pgkeel.postgresPort" . }}
        - name: postgres
          containerPort: {{ . }}
        {{- end }}
      # No probe fails in an outage, when callers still need answers and the spool.
      startupProbe:
        grpc:
          port: {{ .Values.ports.health }}
        periodSeconds: 1
        timeoutSeconds: 2
        failureThreshold: 120
      readinessProbe:
        grpc:
          port: {{ .Values.ports.health }}
        periodSeconds: 5
        timeoutSeconds: 2
      livenessProbe:
        grpc:
          port: {{ .Values.ports.health }}
          service: liveness
        periodSeconds: 10
        timeoutSeconds: 5
      {{- with .Values.shutdown.delaySeconds }}
      lifecycle:
        preStop:
          exec:
            command: [sleep, {{ . | quote }}]
      {{- end }}
      terminationMessagePolicy: FallbackToLogsOnError
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      # Whole folders, because a file mounted by subPath is never updated.
      volumeMounts:
        {{- range $folder, $_ := $secrets }}
        - name: {{ $folder }}
          mountPath: /etc/pgkeel/{{ $folder }}
          readOnly: true
        {{- end }}
        {{- if (.Values.callers).enabled }}
        - name: callers
          mountPath: /etc/pgkeel/callers
          readOnly: true
        {{- end }}
        {{- if .Values.spool.enabled }}
        - name: spool
          mountPath: /var/lib/pgkeel
        {{- end }}
        {{- with .Values.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    {{- range $folder, $name := $secrets }}
    - name: {{ $folder }}
      secret:
        secretName: {{ $name | quote }}
        defaultMode: 288 # 0440
    {{- end }}
    {{- if (.Values.callers).enabled }}
    - name: callers
      configMap:
        name: {{ include "pgkeel.callersConfigMap" . }}
        defaultMode: 288 # 0440
    {{- end }}
    {{- with .Values.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
