{{- $name := include "pgkeel.fullname" . }}
{{- $health := printf "%s.%s.svc:%d" (include "pgkeel.headless" .) .Release.Namespace (int .Values.ports.health) }}
{{- $tests := dict "probe" (list "probe" "--address" $health "--service" "pgkeel.v1.DatabaseService") }}

{{- $query := list "query" "SELECT 1" "--address" (printf "%s.%s.svc:%d" $name .Release.Namespace (int .Values.ports.grpc)) }}
{{- if .Values.tokens.enabled }}
{{- $query = append $query "--token-file=/etc/pgkeel/test/token" }}
{{- end }}
{{- if .Values.tls.enabled }}
{{- $query = append $query "--ca-file=/etc/pgkeel/test/ca.crt" }}
{{- end }}
{{- if .Values.clientCertificates.enabled }}
{{- $query = concat $query (list "--cert-file=/etc/pgkeel/test/tls.crt" "--key-file=/etc/pgkeel/test/tls.key") }}
{{- end }}
{{- if or .Values.test.secretName (not (or .Values.tokens.enabled .Values.tls.enabled)) }}
{{- $_ := set $tests "query" $query }}
{{- end }}

{{- range $test, $arguments := $tests }}
{{- $secret := and (eq $test "query") $.Values.test.secretName }}
---
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test-{{ $test }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "pgkeel.labels" $ | nindent 4 }}
    app.kubernetes.io/component: test
    {{ $name }}-client: "true"
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "pgkeel.podBasics" $ | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: {{ $test }}
      {{- include "pgkeel.containerBasics" $ | nindent 6 }}
      command: [pgkeel]
      args:
        {{- toYaml $arguments | nindent 8 }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {cpu: 500m, memory: 128Mi}
      {{- if $secret }}
      volumeMounts:
        - name: test
          mountPath: /etc/pgkeel/test
          readOnly: true
  volumes:
    - name: test
      secret:
        secretName: {{ $secret | quote }}
        defaultMode: 288 # 0440
      {{- end }}
{{- end }}
