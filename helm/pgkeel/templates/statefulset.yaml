{{- if .Values.spool.enabled }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "pgkeel.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  serviceName: {{ include "pgkeel.headless" . }}
  # Replicas do not depend on each other. Updates still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "pgkeel.selectorLabels" . | nindent 6 }}
  template:
    {{- include "pgkeel.pod" . | nindent 4 }}
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.spool.storageClassName }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.spool.volumeSize }}
{{- end }}
