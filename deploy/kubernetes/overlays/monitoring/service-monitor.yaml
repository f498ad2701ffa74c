apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: evictd
spec:
  selector:
    matchExpressions:
      - {key: app.kubernetes.io/name, operator: In, values: [evictd, evictd-squid, evictd-router]}
  endpoints:
    - port: metrics
      interval: 30s
