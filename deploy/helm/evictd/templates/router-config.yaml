{{- if gt (int .Values.replicas) 1 -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "evictd.name" . }}-router
data:
  envoy.yaml: |
    {{- tpl (.Files.Get "files/envoy.yaml") . | nindent 4 }}
  {{- if .Values.tls.secretName }}
  # Envoy reads certificates again only if it is given them in this way.
  certificate.yaml: |
    resources:
      - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
        name: own
        tls_certificate:
          certificate_chain: {filename: /run/secrets/evictd-tls/tls.crt}
          private_key: {filename: /run/secrets/evictd-tls/tls.key}
  authority.yaml: |
    resources:
      - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
        name: authority
        validation_context:
          trusted_ca: {filename: /run/secrets/evictd-tls/ca.crt}
  {{- end }}
{{- end }}
