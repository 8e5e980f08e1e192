{{/*
Refuses an extra variable, volume or mount that collides with another. Helm 3 would merge the two,
and Helm 4 would fail halfway through the upgrade.
*/}}
{{- define "pgkeel.validatePod" -}}
{{- $pod := (include "pgkeel.pod" . | fromYaml).spec -}}
{{- $container := first $pod.containers -}}
{{- $claims := .Values.spool.enabled | ternary (list (dict "name" "spool")) list -}}
{{- range list
  (dict "value" "extraEnv" "key" "name" "all" $container.env)
  (dict "value" "extraVolumes" "key" "name" "all" (concat $pod.volumes $claims))
  (dict "value" "extraVolumeMounts" "key" "mountPath" "all" $container.volumeMounts)
-}}
{{- $list := . -}}
{{- $seen := dict -}}
{{- range .all -}}
{{- $entry := get . $list.key | toString -}}
{{- if not $entry -}}
{{- fail (printf "An entry of %s has no %s." $list.value $list.key) -}}
{{- else if hasKey $seen $entry -}}
{{- fail (printf "%s has the %s %s, which the chart or an earlier entry already uses. Remove or change it." $list.value $list.key $entry) -}}
{{- end -}}
{{- $_ := set $seen $entry true -}}
{{- end -}}
{{- end -}}
{{- end }}
