{{- if .Values.scalable }}
{{- $name := include "evictd.name" . -}}
# A replica reads how many replicas are wanted, and where they are.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
rules:
  - {apiGroups: [apps], resources: [statefulsets/scale], resourceNames: [{{ $name }}], verbs: [get]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-replicas
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app.kubernetes.io/name, operator: In, values: [{{ $name }}, {{ $name }}-router]}
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: {{ $name }}}
    # The Kubernetes API, which no selector can name.
    - ports: [{port: 443}, {port: 6443}, {port: 8443}]
{{- end }}
{{- end }}
