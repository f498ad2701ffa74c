# Written by deploy/kubernetes/render from the Helm chart.
# Proxies serve on without evictd, so even a single replica may be drained.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: evictd
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: evictd
