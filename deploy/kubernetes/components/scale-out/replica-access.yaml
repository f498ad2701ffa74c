# Written by deploy/kubernetes/render from the Helm chart.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: evictd-replicas
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: evictd
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app.kubernetes.io/name, operator: In, values: [evictd, evictd-router]}
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: evictd}
    # The Kubernetes API, which no selector can name.
    - ports: [{port: 443}, {port: 6443}, {port: 8443}]
---
# A replica reads how many replicas are wanted, and where they are.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: evictd
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: evictd
rules:
  - {apiGroups: [apps], resources: [statefulsets/scale], resourceNames: [evictd], verbs: [get]}
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: evictd
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: evictd}
subjects:
  - {kind: ServiceAccount, name: evictd}
