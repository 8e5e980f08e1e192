{{/*
What an upgrade must keep of the running release. Each of these asks the cluster, and finds nothing
under helm template.
*/}}

{{/*
The Deployment or StatefulSet that the values no longer ask for, as after a change of spool.enabled.
Helm would delete it at once, so it stays in the release, unchanged, until an upgrade finds the new
one's pods ready. The Services select the pods of both. In JSON, as a list under "items".
*/}}
{{- define "pgkeel.outgoingWorkloads" -}}
{{- $wanted := print (ternary "StatefulSet" "Deployment" .Values.spool.enabled) "/" (include "pgkeel.fullname" .) -}}
{{- $selector := include "pgkeel.selectorLabels" . | fromYaml -}}
{{- $outgoing := list -}}
{{- $ready := 0 -}}
{{- range $kind := list "Deployment" "StatefulSet" -}}
{{- range (lookup "apps/v1" $kind $.Release.Namespace "").items -}}
{{- if and (eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" .) $.Release.Name) (deepEqual .spec.selector.matchLabels $selector) -}}
{{- if eq (print $kind "/" .metadata.name) $wanted -}}
{{- $ready = dig "status" "readyReplicas" 0 . -}}
{{- else if and .spec.replicas (not .metadata.deletionTimestamp) -}}
{{- $outgoing = append $outgoing (set . "kind" $kind) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- $needed := ternary .Values.autoscaling.minReplicas .Values.replicaCount .Values.autoscaling.enabled -}}
{{- dict "items" (lt (int $ready) (int $needed) | ternary $outgoing list) | toJson -}}
{{- end }}

{{/* Who wrote this running workload by server-side apply, as Helm 4 does. Empty if nobody did. */}}
{{- define "pgkeel.applier" -}}
{{- $applier := "" -}}
{{- range .metadata.managedFields -}}
{{- if and (eq .operation "Apply") (hasKey (dig "fieldsV1" "f:spec" dict .) "f:selector") -}}
{{- $applier = .manager -}}
{{- end -}}
{{- end -}}
{{- $applier -}}
{{- end }}

{{/*
For a running workload whose count the values do not give: "true" if its manifest must state
spec.replicas all the same. Taking that field out of a manifest resets it to 1. But it is left out
wherever that is safe, since a rollback would restore a stale count, or conflict with the autoscaler.
*/}}
{{- define "pgkeel.mustStateReplicas" -}}
{{- $applier := include "pgkeel.applier" .live -}}
{{- $owners := list -}}
{{- range .live.metadata.managedFields -}}
{{- if hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas" -}}
{{- $owners = append $owners .manager -}}
{{- end -}}
{{- end -}}
{{- if and $applier (not (hasPrefix "v3." .root.Capabilities.HelmVersion.Version)) -}}
{{- /* Server-side apply resets only a field that Helm alone owns. */ -}}
{{- deepEqual $owners (list $applier) -}}
{{- else -}}
{{- /* Helm's own patch keeps it only if the last manifest left it out too. */ -}}
{{- $autoscaled := and (eq .live.kind "Deployment") (lookup "autoscaling/v2" "HorizontalPodAutoscaler" .live.metadata.namespace .live.metadata.name) -}}
{{- dig "metadata" "annotations" "pgkeel/states-replicas" (empty $autoscaled) .live -}}
{{- end -}}
{{- end }}
