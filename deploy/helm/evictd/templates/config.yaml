apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "evictd.name" . }}-config
data:
  evictd.toml: |
    {{- include "evictd.toml" . | nindent 4 }}
