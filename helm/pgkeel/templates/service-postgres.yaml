{{- with include "pgkeel.postgresPort" . }}
{{- $service := $.Values.postgresPort.service | default dict -}}
# A cancel comes on a new connection, and only the client's own replica can act on it. Affinity
# holds for a whole Service, so this port has its own, and gRPC's connections are still spread.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "pgkeel.postgresService" $ }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" $ | nindent 4 }}
    app.kubernetes.io/component: postgres
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type | default "ClusterIP" }}
  sessionAffinity: ClientIP
  sessionAffinityConfig:
    clientIP:
      # The most that Kubernetes allows, since a client's pool may open no connection for hours.
      timeoutSeconds: 86400
  selector:
    {{- include "pgkeel.selectorLabels" $ | nindent 4 }}
  ports:
    - name: postgres
      port: {{ . }}
      targetPort: postgres
      # Not tls, even with TLS: most clients ask for that in plaintext first.
      appProtocol: tcp
{{- end }}
