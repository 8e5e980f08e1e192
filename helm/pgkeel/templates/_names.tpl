{{/* 52 characters is the most that a StatefulSet's name may have. */}}
{{- define "pgkeel.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-pgkeel" .Release.Name) (contains "pgkeel" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{- define "pgkeel.headless" -}}
{{ include "pgkeel.fullname" . }}-headless
{{- end }}

{{- define "pgkeel.replicas" -}}
{{ include "pgkeel.fullname" . }}-replicas
{{- end }}

{{- define "pgkeel.postgresService" -}}
{{ include "pgkeel.fullname" . }}-postgres
{{- end }}

{{/*
The number of the PostgreSQL port, or nothing while it is off. The default is repeated here because
helm upgrade --reuse-values does not read values.yaml.
*/}}
{{- define "pgkeel.postgresPort" -}}
{{- if (.Values.postgresPort).enabled -}}
{{ .Values.postgresPort.port | default 6432 }}
{{- end -}}
{{- end }}

{{- define "pgkeel.callersConfigMap" -}}
{{ include "pgkeel.fullname" . }}-callers
{{- end }}

{{- define "pgkeel.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end -}}
{{- end }}

{{- define "pgkeel.releaseLabels" -}}
app.kubernetes.io/name: pgkeel
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "pgkeel.selectorLabels" -}}
{{ include "pgkeel.releaseLabels" . }}
app.kubernetes.io/component: server
{{- end }}

{{- define "pgkeel.labels" -}}
{{ include "pgkeel.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: pgkeel-{{ .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Ends in the labels, so that a template can add to them. */}}
{{- define "pgkeel.metadata" -}}
name: {{ include "pgkeel.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "pgkeel.labels" . | nindent 2 }}
{{- end }}

{{/* Tells a service mesh whether it can read the traffic. */}}
{{- define "pgkeel.grpcServicePort" -}}
name: grpc
port: {{ .Values.ports.grpc }}
targetPort: grpc
appProtocol: {{ ternary "tls" "grpc" .Values.tls.enabled }}
{{- end }}
