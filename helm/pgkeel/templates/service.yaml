apiVersion: v1
kind: Service
metadata:
  {{- include "pgkeel.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "pgkeel.selectorLabels" . | nindent 4 }}
  ports:
    - {{ include "pgkeel.grpcServicePort" . | indent 6 | trim }}
