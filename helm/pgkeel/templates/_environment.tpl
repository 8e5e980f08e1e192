{{/* The server's settings, as a map. */}}
{{- define "pgkeel.settings" -}}
{{- with include "pgkeel.memoryBudget" . }}
PGKEEL_MEMORY_BUDGET: {{ . | quote }}
{{- end }}
{{- with include "pgkeel.postgresPort" . }}
PGKEEL_POSTGRES_LISTEN: "{{ $.Values.listenHost }}:{{ . }}"
{{- end }}
{{- with .Values }}
PGKEEL_LISTEN: "{{ .listenHost }}:{{ .ports.grpc }}"
PGKEEL_HEALTH_LISTEN: "{{ .listenHost }}:{{ .ports.health }}"
PGKEEL_METRICS_LISTEN: "{{ .listenHost }}:{{ .ports.metrics }}"
PGKEEL_SHUTDOWN_TIMEOUT: {{ .shutdown.timeoutSeconds }}s
{{- with .database.passwordKey }}
PGKEEL_PASSWORD_FILE: /etc/pgkeel/database/{{ . }}
{{- end }}
{{- if .database.behindPooler }}
PGKEEL_BEHIND_POOLER: true
{{- end }}
{{- if .tokens.enabled }}
PGKEEL_TOKENS_FILE: /etc/pgkeel/tokens/{{ .tokens.key }}
{{- end }}
{{- if (.callers).enabled }}
PGKEEL_CALLERS_FILE: /etc/pgkeel/callers/callers.yaml
{{- end }}
{{- if .tls.enabled }}
PGKEEL_TLS_CERT_FILE: /etc/pgkeel/tls/tls.crt
PGKEEL_TLS_KEY_FILE: /etc/pgkeel/tls/tls.key
{{- end }}
{{- if .clientCertificates.enabled }}
PGKEEL_TLS_CLIENT_CA_FILE: /etc/pgkeel/client-ca/{{ .clientCertificates.key }}
{{- end }}
{{- with .clientCertificates.admins }}
PGKEEL_ADMIN_CERTIFICATES: {{ join "," . | quote }}
{{- end }}
{{- with .clientCertificates.readOnly }}
PGKEEL_READ_ONLY_CERTIFICATES: {{ join "," . | quote }}
{{- end }}
{{- if not (or .tokens.enabled .clientCertificates.enabled) }}
PGKEEL_INSECURE: {{ .insecure }}
{{- end }}
{{- if .spool.enabled }}
{{- /* Below the volume's top, which belongs to root. */}}
PGKEEL_SPOOL_DIR: /var/lib/pgkeel/spool
PGKEEL_SPOOL_MAX_BYTES: {{ .spool.maxBytes | toJson }}
{{- /* A replica that restarts during an outage must go on buffering. */}}
PGKEEL_REQUIRE_DATABASE_AT_START: false
{{- end }}
{{- end }}
{{- end }}

{{- define "pgkeel.environment" -}}
- name: DATABASE_URL
  valueFrom:
    secretKeyRef:
      name: {{ .Values.database.secretName | quote }}
      key: {{ .Values.database.urlKey | quote }}
{{- range $name, $value := mergeOverwrite (include "pgkeel.settings" . | fromYaml) .Values.settings }}
- name: {{ $name }}
  {{- /* toString would write a million as 1e+06. */}}
  value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }}
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* The Secrets in use, by their folder under /etc/pgkeel. */}}
{{- define "pgkeel.secrets" -}}
database: {{ .Values.database.secretName | quote }}
{{- range $folder, $part := dict "tokens" .Values.tokens "tls" .Values.tls "client-ca" .Values.clientCertificates }}
{{- if $part.enabled }}
{{ $folder }}: {{ $part.secretName | quote }}
{{- end }}
{{- end }}
{{- range (.Values.callers).secretNames }}
{{ include "pgkeel.loginFolder" . }}: {{ . | quote }}
{{- end }}
{{- end }}
