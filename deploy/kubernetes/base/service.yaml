# Written by deploy/kubernetes/render from the Helm chart.
apiVersion: v1
kind: Service
metadata:
  name: evictd
  labels:
    app.kubernetes.io/name: evictd
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: evictd
  ports:
    - {name: grpc, port: 7070, targetPort: grpc, appProtocol: grpc}
    - {name: metrics, port: 7071, targetPort: metrics}
---
# For Prometheus: the pods that have a sidecar.
apiVersion: v1
kind: Service
metadata:
  name: evictd-adapters
  labels:
    app.kubernetes.io/name: evictd-adapters
spec:
  clusterIP: None
  selector:
    evictd-adapter: "true"
  ports:
    - {name: metrics, port: 7072}
