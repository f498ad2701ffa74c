# Written by deploy/kubernetes/render from the Helm chart.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: evictd
spec:
  selector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [evictd, evictd-adapters, evictd-router]}
  endpoints:
    - port: metrics
      interval: 30s
