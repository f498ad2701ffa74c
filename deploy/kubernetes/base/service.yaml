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
