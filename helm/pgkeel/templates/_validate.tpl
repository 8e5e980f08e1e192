{{/* The rules that span several values. values.schema.json has the rest. */}}
{{- define "pgkeel.validate" -}}
{{- include "pgkeel.validateCallers" . -}}
{{- with .Values -}}
{{- if not (or .tokens.enabled .clientCertificates.enabled .insecure) -}}
{{- fail "Anyone could run SQL. Set tokens.enabled or clientCertificates.enabled, or accept that with insecure=true." -}}
{{- end -}}
{{- if and .clientCertificates.enabled (not .tls.enabled) -}}
{{- fail "clientCertificates.enabled needs tls.enabled." -}}
{{- end -}}
{{- if and .clientCertificates.admins (not .clientCertificates.enabled) -}}
{{- fail "clientCertificates.admins needs clientCertificates.enabled." -}}
{{- end -}}
{{- if and .clientCertificates.readOnly (not .clientCertificates.enabled) -}}
{{- fail "clientCertificates.readOnly needs clientCertificates.enabled." -}}
{{- end -}}
{{- range .clientCertificates.readOnly -}}
{{- if has . $.Values.clientCertificates.admins -}}
{{- fail (printf "%s is in both clientCertificates.admins and clientCertificates.readOnly. Remove it from one." .) -}}
{{- end -}}
{{- end -}}
{{- if and .spool.enabled .autoscaling.enabled -}}
{{- fail "Scaling down would strand the writes in a replica's spool. Turn off autoscaling.enabled or spool.enabled." -}}
{{- end -}}
{{- if gt (int .autoscaling.minReplicas) (int .autoscaling.maxReplicas) -}}
{{- fail "autoscaling.minReplicas exceeds autoscaling.maxReplicas; lower the first or raise the second." -}}
{{- end -}}
{{- if ne (list (int .ports.grpc) (int .ports.health) (int .ports.metrics) | uniq | len) 3 -}}
{{- fail "ports.grpc, ports.health and ports.metrics must differ." -}}
{{- end -}}
{{- with include "pgkeel.postgresPort" $ -}}
{{- if $.Values.database.behindPooler -}}
{{- fail "postgresPort.enabled cannot be combined with database.behindPooler. Point the URL at PostgreSQL itself." -}}
{{- end -}}
{{- $postgres := int . -}}
{{- range $name, $port := $.Values.ports -}}
{{- if eq (int $port) $postgres -}}
{{- fail (printf "postgresPort.port and ports.%s are both %d. Change one." $name $postgres) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- $owned := dict
  "DATABASE_URL" "database.secretName"
  "PGKEEL_ADMIN_CERTIFICATES" "clientCertificates.admins"
  "PGKEEL_BEHIND_POOLER" "database.behindPooler"
  "PGKEEL_HEALTH_LISTEN" "ports.health"
  "PGKEEL_INSECURE" "insecure"
  "PGKEEL_LISTEN" "ports.grpc"
  "PGKEEL_METRICS_LISTEN" "ports.metrics"
  "PGKEEL_PASSWORD_FILE" "database.passwordKey"
  "PGKEEL_POSTGRES_LISTEN" "postgresPort.enabled"
  "PGKEEL_READ_ONLY_CERTIFICATES" "clientCertificates.readOnly"
  "PGKEEL_SHUTDOWN_TIMEOUT" "shutdown.timeoutSeconds"
  "PGKEEL_SPOOL_DIR" "spool.enabled"
  "PGKEEL_SPOOL_MAX_BYTES" "spool.maxBytes"
  "PGKEEL_TLS_CERT_FILE" "tls.secretName"
  "PGKEEL_TLS_CLIENT_CA_FILE" "clientCertificates.secretName"
  "PGKEEL_TLS_KEY_FILE" "tls.secretName"
  "PGKEEL_TOKENS_FILE" "tokens.secretName"
-}}
{{- if (.callers).enabled -}}
{{- $_ := set $owned "PGKEEL_CALLERS_FILE" "callers.named" -}}
{{- end -}}
{{- range $name, $_ := .settings -}}
{{- if hasKey $owned $name -}}
{{- fail (printf "The chart sets %s itself. Remove it from settings, and use %s." $name (get $owned $name)) -}}
{{- end -}}
{{- end -}}
{{- include "pgkeel.validateExtraEnv" (dict "root" $ "owned" $owned) -}}
{{- if .spool.enabled -}}
{{- include "pgkeel.validateSpool" $ -}}
{{- end -}}
{{- end -}}
{{- include "pgkeel.validateExtraVolumes" . -}}
{{- end }}
