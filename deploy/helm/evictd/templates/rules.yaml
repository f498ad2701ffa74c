{{- if .Values.rules.enabled }}
{{- $name := include "evictd.name" . -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  {{- with .Values.rules.labels }}
  labels:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- .Files.Get "files/rules.yaml" | replace "job=\"evictd\"" (printf "job=%q" $name) | trim | nindent 2 }}
{{- end }}
