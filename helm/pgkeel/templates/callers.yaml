{{- if (.Values.callers).enabled }}
# The pods carry no checksum of it: the server reads it again by itself, without a rollout.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "pgkeel.callersConfigMap" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" . | nindent 4 }}
data:
  callers.yaml: |
    {{- include "pgkeel.callersFile" . | nindent 4 }}
{{- end }}
