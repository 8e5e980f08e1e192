# For callers that balance their own calls, and for Prometheus. The ports that need no credentials
# are only here, so that a LoadBalancer never exposes them.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "pgkeel.headless" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" . | nindent 4 }}
    app.kubernetes.io/component: headless
spec:
  clusterIP: None
  selector:
    {{- include "pgkeel.selectorLabels" . | nindent 4 }}
  ports:
    - {{ include "pgkeel.grpcServicePort" . | indent 6 | trim }}
    - name: health
      port: {{ .Values.ports.health }}
      targetPort: health
      appProtocol: grpc
    - name: metrics
      port: {{ .Values.ports.metrics }}
      targetPort: metrics
      appProtocol: http
