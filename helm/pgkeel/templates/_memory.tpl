{{/* The memory budget in bytes: a share of the memory limit, or nothing without one. */}}
{{- define "pgkeel.memoryBudget" -}}
{{- with ((.Values.resources).limits).memory -}}
{{- $limit := include "pgkeel.quantityBytes" (dict "name" "resources.limits.memory" "value" .) -}}
{{- $percent := $.Values.memoryBudgetPercent | default 50 -}}
{{- mulf $limit $percent 0.01 | floor | int64 | max 16777216 | min 1099511627776 -}}
{{- end -}}
{{- end }}
