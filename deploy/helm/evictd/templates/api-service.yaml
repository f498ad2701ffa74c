{{- $name := include "evictd.name" . -}}
# What clients call, however many replicas there are.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-api
spec:
  selector:
    app.kubernetes.io/name: {{ $name }}{{ if gt (int .Values.replicas) 1 }}-router{{ end }}
  ports:
    - {name: grpc, port: 7070, appProtocol: grpc}
