{{- range (include "pgkeel.outgoingWorkloads" . | fromJson).items }}
{{- $stated := include "pgkeel.mustStateReplicas" (dict "root" $ "live" .) }}
---
apiVersion: apps/v1
kind: {{ .kind }}
metadata:
  name: {{ .metadata.name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" $ | nindent 4 }}
  annotations:
    pgkeel/states-replicas: {{ $stated | quote }}
spec:
  {{- eq $stated "true" | ternary .spec (omit .spec "replicas") | toYaml | nindent 2 }}
{{- end }}
