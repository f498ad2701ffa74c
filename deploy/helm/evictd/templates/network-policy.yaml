{{- if .Values.networkPolicy.enabled }}
{{- $name := include "evictd.name" . -}}
# Clients are pods with the label evictd-client.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}
  policyTypes: [Ingress, Egress]
  ingress:
    {{- include "evictd.ingress" . | nindent 4 }}
{{- end }}
