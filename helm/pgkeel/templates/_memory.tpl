{{/* The memory budget in bytes: a share of the memory limit, or nothing without one. */}}
{{- define "pgkeel.memoryBudget" -}}
{{- with ((.Values.resources).limits).memory -}}
{{- $quantity := kindIs "string" . | ternary . (toJson .) -}}
{{- $number := regexFind "^[0-9.]+([eE][+-]?[0-9]+)?" $quantity -}}
{{- $units := dict "" 1 "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := trimPrefix $number $quantity -}}
{{- if not (and $number (hasKey $units $unit)) -}}
{{- fail (printf "resources.limits.memory is %s, which is not a size such as 1Gi." $quantity) -}}
{{- end -}}
{{- $percent := $.Values.memoryBudgetPercent | default 50 -}}
{{- mulf $number (get $units $unit) $percent 0.01 | floor | int64 | max 16777216 | min 1099511627776 -}}
{{- end -}}
{{- end }}
