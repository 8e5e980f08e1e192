{{/* The callers file. A caller that is null has been removed by a later file of values. */}}
{{- define "pgkeel.callersFile" -}}
{{- $file := dict "callers" dict -}}
{{- range $name, $terms := .Values.callers.named -}}
{{- if kindIs "map" $terms -}}
{{- $_ := set $file.callers $name (include "pgkeel.callerTerms" $terms | fromJson) -}}
{{- end -}}
{{- end -}}
{{- with .Values.callers.default -}}
{{- $_ := set $file "default" (include "pgkeel.callerTerms" . | fromJson) -}}
{{- end -}}
{{- toYaml $file -}}
{{- end }}

{{/* One caller's values as the server reads them, in JSON. */}}
{{- define "pgkeel.callerTerms" -}}
{{- $terms := omit . "login" -}}
{{- with .login -}}
{{- $login := pick . "user" -}}
{{- with include "pgkeel.loginPasswordFile" . -}}
{{- $_ := set $login "password_file" . -}}
{{- end -}}
{{- $_ := set $terms "login" $login -}}
{{- end -}}
{{- toJson $terms -}}
{{- end }}

{{/* Empty for a login without a password. */}}
{{- define "pgkeel.loginPasswordFile" -}}
{{- if .secretName -}}
/etc/pgkeel/{{ include "pgkeel.loginFolder" .secretName }}/{{ .passwordKey | default "password" }}
{{- else -}}
{{ .password_file | default "" }}
{{- end -}}
{{- end }}

{{/* Also the name of the Secret's volume, which may have no dot and at most 63 characters. */}}
{{- define "pgkeel.loginFolder" -}}
login-{{ . | replace "." "-" | trunc 48 }}-{{ sha256sum . | trunc 8 }}
{{- end }}
