{{- include "pgkeel.validate" . }}
{{- if not .Values.spool.enabled }}
{{- $live := and .Values.autoscaling.enabled (lookup "apps/v1" "Deployment" .Release.Namespace (include "pgkeel.fullname" .)) }}
{{- $stated := and $live (eq (include "pgkeel.mustStateReplicas" (dict "root" . "live" $live)) "true") }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "pgkeel.metadata" . | nindent 2 }}
  {{- if $stated }}
  annotations:
    pgkeel/states-replicas: "true"
  {{- end }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- else if $stated }}
  replicas: {{ max $live.spec.replicas .Values.autoscaling.minReplicas }}
  {{- end }}
  strategy:
    rollingUpdate:
      # One at a time, because each new pod opens connections to the database.
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "pgkeel.selectorLabels" . | nindent 6 }}
  template:
    {{- include "pgkeel.pod" . | nindent 4 }}
{{- end }}
