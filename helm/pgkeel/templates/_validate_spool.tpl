{{/* Says so if the volume could fill up before the spool reaches its limit, and raises its alert. */}}
{{- define "pgkeel.spoolTooLarge" -}}
{{- with .Values.spool -}}
{{- $most := include "pgkeel.sizeBytes" (dict "name" "spool.maxBytes" "value" .maxBytes) | int64 -}}
{{- $volume := include "pgkeel.quantityBytes" (dict "name" "spool.volumeSize" "value" .volumeSize) | int64 -}}
{{- if gt (mul $most 2) $volume -}}
spool.maxBytes ({{ toJson .maxBytes | trimAll "\"" }}) is over half of spool.volumeSize ({{ .volumeSize }}), and writes can take twice their size on disk. Lower spool.maxBytes, or raise spool.volumeSize.
{{- end -}}
{{- end -}}
{{- end }}

{{- define "pgkeel.validateSpool" -}}
{{- $name := include "pgkeel.fullname" . -}}
{{- $spool := .Values.spool -}}
{{- $alreadyRuns := false -}}
{{- with lookup "apps/v1" "StatefulSet" .Release.Namespace $name -}}
{{- $claim := (first .spec.volumeClaimTemplates).spec -}}
{{- $size := $claim.resources.requests.storage -}}
{{- $class := $claim.storageClassName | default "" -}}
{{- $had := include "pgkeel.quantityBytes" (dict "name" "The claims' size" "value" $size) -}}
{{- $wanted := include "pgkeel.quantityBytes" (dict "name" "spool.volumeSize" "value" $spool.volumeSize) -}}
{{- if or (ne $had $wanted) (ne $class $spool.storageClassName) -}}
{{- fail (printf "Kubernetes cannot change a StatefulSet's spool.volumeSize (%s) or spool.storageClassName (%q). To give new replicas other volumes, run this, which leaves the pods running, and upgrade again:\n  kubectl --namespace %s delete statefulset %s --cascade=orphan\nExisting claims stay as they are, so enlarge each of them yourself." $size $class $.Release.Namespace $name) -}}
{{- end -}}
{{- $limit := dict "name" "PGKEEL_SPOOL_MAX_BYTES" "value" (toJson $spool.maxBytes | trimAll "\"") -}}
{{- range .spec.template.spec.containers -}}
{{- $alreadyRuns = or $alreadyRuns (has $limit (.env | default list)) -}}
{{- end -}}
{{- end -}}
{{- /* A release that runs with these sizes can still be upgraded. Its notes warn. */ -}}
{{- with include "pgkeel.spoolTooLarge" . -}}
{{- if not $alreadyRuns -}}
{{- fail . -}}
{{- end -}}
{{- end -}}
{{- end }}
