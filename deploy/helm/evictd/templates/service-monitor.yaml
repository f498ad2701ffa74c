{{- if .Values.serviceMonitor.enabled }}
{{- $name := include "evictd.name" . -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}
  {{- with .Values.serviceMonitor.labels }}
  labels:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [{{ $name }}, {{ $name }}-adapters, {{ $name }}-router]}
  endpoints:
    - port: metrics
      interval: 30s
{{- end }}
