{{- include "pgkeel.validate" . }}
{{- if not .Values.spool.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "pgkeel.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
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
