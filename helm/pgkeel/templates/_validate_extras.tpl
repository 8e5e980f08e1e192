{{/*
Refuses a variable that would be set twice, which server-side apply rejects halfway through an
upgrade. One that already runs under Helm's own patch is let through: taking it out of the manifest
would remove both entries from the pods.
*/}}
{{- define "pgkeel.validateExtraEnv" -}}
{{- $values := .root.Values -}}
{{- $running := list -}}
{{- $kind := ternary "StatefulSet" "Deployment" $values.spool.enabled -}}
{{- with lookup "apps/v1" $kind .root.Release.Namespace (include "pgkeel.fullname" .root) -}}
{{- if not (include "pgkeel.applier" .) -}}
{{- $running = (first .spec.template.spec.containers).env | default list -}}
{{- end -}}
{{- end -}}
{{- $set := set (include "pgkeel.settings" .root | fromYaml) "DATABASE_URL" "" -}}
{{- $advice := empty $running | ternary "" " If the release already has both, then upgrade twice, since Helm first drops both." -}}
{{- $seen := dict -}}
{{- range $values.extraEnv -}}
{{- $name := .name | required "An entry of extraEnv has no name." | toString -}}
{{- if not (has . $running) -}}
{{- if hasKey ($values.settings | default dict) $name -}}
{{- fail (printf "%s is in both settings and extraEnv. Remove it from one.%s" $name $advice) -}}
{{- else if hasKey $set $name -}}
{{- fail (printf "The chart sets %s itself. Remove it from extraEnv, and use %s.%s" $name (get $.owned $name | default (print "settings." $name)) $advice) -}}
{{- else if hasKey $seen $name -}}
{{- fail (printf "extraEnv has %s twice. Remove one.%s" $name $advice) -}}
{{- end -}}
{{- end -}}
{{- $_ := set $seen $name true -}}
{{- end -}}
{{- end }}

{{- define "pgkeel.validateExtraVolumes" -}}
{{- $pod := (include "pgkeel.pod" . | fromYaml).spec -}}
{{- $claims := .Values.spool.enabled | ternary (list (dict "name" "spool")) list -}}
{{- range $list := list
  (dict "value" "extraVolumes" "key" "name" "all" (concat $pod.volumes $claims))
  (dict "value" "extraVolumeMounts" "key" "mountPath" "all" (first $pod.containers).volumeMounts)
-}}
{{- $seen := dict -}}
{{- range $list.all -}}
{{- $entry := get . $list.key | required (printf "An entry of %s has no %s." $list.value $list.key) | toString -}}
{{- if hasKey $seen $entry -}}
{{- fail (printf "%s has the %s %s, which the chart or an earlier entry already uses. Change it." $list.value $list.key $entry) -}}
{{- end -}}
{{- $_ := set $seen $entry true -}}
{{- end -}}
{{- end -}}
{{- end }}
