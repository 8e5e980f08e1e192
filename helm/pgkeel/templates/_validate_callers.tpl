{{/*
Running pods would refuse a bad callers file only in their logs, and would then fail to restart. So
the chart refuses what it can, here and in values.schema.json.
*/}}
{{- define "pgkeel.validateCallers" -}}
{{- with .Values.callers -}}
{{- if and (not .enabled) (or .named .default .secretNames) -}}
{{- fail "callers.named, callers.default and callers.secretNames need callers.enabled." -}}
{{- end -}}
{{- if and .named (not (or $.Values.tokens.enabled $.Values.clientCertificates.enabled)) -}}
{{- fail "A caller gets its name from a token or a certificate, so callers.named needs tokens.enabled or clientCertificates.enabled." -}}
{{- end -}}
{{- if hasKey (.default | default dict) "reserved_connections" -}}
{{- fail "callers.default cannot have reserved_connections, since any number of callers get it. Reserve them in callers.named." -}}
{{- end -}}

{{- $all := dict "callers.default" (.default | default dict) -}}
{{- range $name, $terms := .named -}}
{{- $_ := set $all (print "callers.named." $name) ($terms | default dict) -}}
{{- end -}}
{{- $reserved := 0 -}}
{{- $passwordFiles := dict -}}
{{- range $where, $terms := $all -}}
{{- $reserved = add $reserved (int $terms.reserved_connections) -}}
{{- if and $terms.max_connections (gt (int $terms.reserved_connections) (int $terms.max_connections)) -}}
{{- fail (printf "%s has more reserved_connections than its max_connections." $where) -}}
{{- end -}}
{{- range $setting, $_ := $terms.settings -}}
{{- if regexMatch "^((statement|transaction)_timeout|(default_)?transaction_(read_only|isolation)|client_(connection_check_interval|encoding)|array_nulls|seed)$" (lower $setting) -}}
{{- fail (printf "%s.settings has %s, which is pgkeel's own. For a time limit, use max_timeout." $where $setting) -}}
{{- end -}}
{{- end -}}
{{- if hasKey $terms "login" -}}
{{- $login := $terms.login -}}
{{- include "pgkeel.validateLogin" (dict "where" (print $where ".login") "login" $login "secretNames" $.Values.callers.secretNames) -}}
{{- $file := include "pgkeel.loginPasswordFile" $login -}}
{{- if and (hasKey $passwordFiles $login.user) (ne $file (get $passwordFiles $login.user)) -}}
{{- fail (printf "%s.login has another password than an earlier login of the user %s. Give them the same one." $where $login.user) -}}
{{- end -}}
{{- $_ := set $passwordFiles $login.user $file -}}
{{- end -}}
{{- end -}}

{{- /* The size is not known here if an argument or a further variable may set it. */ -}}
{{- if not (list $.Values.extraArgs $.Values.extraEnv | toJson | regexMatch "(?i)pool.max.size|env.file") -}}
{{- $size := ($.Values.settings).POOL_MAX_SIZE | default 10 | int -}}
{{- if and (gt $size 0) (ge $reserved $size) -}}
{{- fail (printf "The callers' reserved_connections come to %d, which leaves none of a pool of %d for anyone else. Lower them, or raise settings.POOL_MAX_SIZE." $reserved $size) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end }}

{{- define "pgkeel.validateLogin" -}}
{{- if hasKey .login "password" -}}
{{- fail (printf "%s has a password, which would be stored in the clear. Put it in a Secret, and name that in secretName." .where) -}}
{{- end -}}
{{- if not .login.user -}}
{{- fail (printf "%s needs a user: the PostgreSQL role to log in as." .where) -}}
{{- end -}}
{{- if and .login.passwordKey (not .login.secretName) -}}
{{- fail (printf "%s has a passwordKey, and so needs the secretName that holds it." .where) -}}
{{- end -}}
{{- if and .login.secretName .login.password_file -}}
{{- fail (printf "%s has both secretName and password_file. Remove one." .where) -}}
{{- end -}}
{{- if and .login.secretName (not (has .login.secretName (.secretNames | default list))) -}}
{{- fail (printf "%s reads the Secret %s, which is not mounted. Add it to callers.secretNames." .where .login.secretName) -}}
{{- end -}}
{{- end }}
