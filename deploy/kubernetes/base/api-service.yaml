# Written by deploy/kubernetes/render from the Helm chart.
# What clients call, however many replicas there are.
apiVersion: v1
kind: Service
metadata:
  name: evictd-api
spec:
  selector:
    app.kubernetes.io/name: evictd
  ports:
    - {name: grpc, port: 7070, appProtocol: grpc}
