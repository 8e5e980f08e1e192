{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "pgkeel.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "pgkeel.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ .Values.ports.grpc }}
        - port: {{ .Values.ports.health }}
        {{- with include "pgkeel.postgresPort" . }}
        - port: {{ . }}
        {{- end }}
      from:
        - podSelector:
            matchLabels:
              {{ include "pgkeel.fullname" . }}-client: "true"
        {{- with .Values.networkPolicy.callers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    # For pgkeel pause and its like, run in one of the replicas.
    - ports:
        - port: {{ .Values.ports.grpc }}
      from:
        - podSelector:
            matchLabels:
              {{- include "pgkeel.selectorLabels" . | nindent 14 }}
    {{- /* A rule with no peers would admit everyone. */}}
    {{- with .Values.networkPolicy.scrapers }}
    - ports:
        - port: {{ $.Values.ports.metrics }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    - ports:
        - port: {{ $.Values.ports.grpc }}
      to:
        - podSelector:
            matchLabels:
              {{- include "pgkeel.selectorLabels" $ | nindent 14 }}
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
