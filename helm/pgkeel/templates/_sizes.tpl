{{/* A Kubernetes quantity in bytes. It takes the value's name and the value. */}}
{{- define "pgkeel.quantityBytes" -}}
{{- $quantity := kindIs "string" .value | ternary .value (toJson .value) -}}
{{- $number := regexFind "^[0-9.]+([eE][+-]?[0-9]+)?" $quantity -}}
{{- $units := dict "" 1 "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- $unit := trimPrefix $number $quantity -}}
{{- if not (and $number (hasKey $units $unit)) -}}
{{- fail (printf "%s is %s, which is not a size such as 1Gi." .name $quantity) -}}
{{- end -}}
{{- mulf $number (get $units $unit) | ceil | int64 -}}
{{- end }}

{{/* The same for a size as the server reads it. */}}
{{- define "pgkeel.sizeBytes" -}}
{{- $size := kindIs "string" .value | ternary .value (toJson .value) | trim -}}
{{- $number := regexFind "^[0-9]+" $size -}}
{{- $units := dict "" "" "b" "" "kb" "k" "mb" "M" "gb" "G" "tb" "T" "ki" "Ki" "mi" "Mi" "gi" "Gi" "ti" "Ti" -}}
{{- $unit := trimPrefix $number $size | trim | lower | replace "ib" "i" -}}
{{- if not (and $number (hasKey $units $unit)) -}}
{{- fail (printf "%s is %s, which is not a size such as 1GiB, 1500MiB or 2GB." .name $size) -}}
{{- end -}}
{{- include "pgkeel.quantityBytes" (dict "name" .name "value" (print $number (get $units $unit))) -}}
{{- end }}
