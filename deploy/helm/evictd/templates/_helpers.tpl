{{- define "evictd.name" -}}
{{- $name := ternary .Release.Name (printf "%s-evictd" .Release.Name) (contains "evictd" .Release.Name) -}}
{{- $name | trunc 50 | trimSuffix "-" -}}
{{- end }}

{{- define "evictd.podSecurity" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
{{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- with get $.Values $key }}
{{ $key }}:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}

{{- define "evictd.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}

{{- define "evictd.ingress" -}}
- from:
    - podSelector:
        matchLabels: {evictd-client: "true"}
    # Also those in a namespace that has the same label.
    - namespaceSelector:
        matchLabels: {evictd-client: "true"}
      podSelector:
        matchLabels: {evictd-client: "true"}
  ports:
    - port: 7070
- from:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: {{ .Values.networkPolicy.monitoringNamespace }}}
  ports:
    - port: 7071
{{- end }}

{{/* JSON's strings, numbers, booleans and lists are TOML's too. Helm's own toToml writes 5 as 5.0. */}}
{{- define "evictd.tomlKeys" -}}
{{- range $key, $value := . }}
{{- if and (kindIs "slice" $value) (kindIs "map" (first $value)) }}
{{ $key }} = [
{{- range $value }}
  { {{- include "evictd.tomlKeys" . | trim | replace "\n" ", " -}} },
{{- end }}
]
{{- else }}
{{ $key }} = {{ toRawJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "evictd.toml" -}}
{{- $settings := dict
  "listen" "[::]:7070"
  "metrics_listen" "[::]:7071"
  "data_dir" "/var/lib/evictd"
  "tokens" "/run/secrets/evictd/tokens"
  "shutdown_timeout" (printf "%ds" (sub (int .Values.terminationGracePeriodSeconds) 5)) }}
{{- if .Values.tls.secretName }}
{{- $_ := merge $settings (dict
  "tls_cert" "/run/secrets/evictd-tls/tls.crt"
  "tls_key" "/run/secrets/evictd-tls/tls.key"
  "replica_ca" "/run/secrets/evictd-tls/ca.crt") }}
{{- end -}}
# max_memory is half of the container's limit, unless it is set here.
{{- include "evictd.tomlKeys" (mergeOverwrite $settings .Values.config) }}
{{- range .Values.caches }}

[[caches]]
{{- include "evictd.tomlKeys" . }}
{{- end }}
{{- end }}
