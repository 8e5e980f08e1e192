# For pgkeel pause and the other commands that must reach every replica: one that is not ready can
# still hold connections to the database. Callers use the other two Services, which leave it out.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "pgkeel.replicas" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" . | nindent 4 }}
    app.kubernetes.io/component: replicas
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "pgkeel.selectorLabels" . | nindent 4 }}
  ports:
    - {{ include "pgkeel.grpcServicePort" . | indent 6 | trim }}
