# Written by deploy/kubernetes/render from the Helm chart.
# Clients are pods with the label evictd-client.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: evictd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: evictd
  policyTypes: [Ingress, Egress]
  ingress:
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
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: 7071
