{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "evictd.name" . }}-dashboard
  labels:
    {{- toYaml .Values.dashboard.labels | nindent 4 }}
data:
  evictd.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
