{{- $name := include "evictd.name" . -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels:
    app.kubernetes.io/name: {{ $name }}
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: {{ $name }}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc, appProtocol: grpc}
    - {name: metrics, port: 7071, targetPort: metrics}
---
# For Prometheus: the pods that have a sidecar.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-adapters
  labels:
    app.kubernetes.io/name: {{ $name }}-adapters
spec:
  clusterIP: None
  selector:
    evictd-adapter: "true"
  ports:
    - {name: metrics, port: 7072}
