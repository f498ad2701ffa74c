{{- if gt (int .Values.replicas) 1 }}
{{- $name := include "evictd.name" . -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-router
  labels:
    app.kubernetes.io/name: {{ $name }}-router
spec:
  selector:
    app.kubernetes.io/name: {{ $name }}-router
  ports:
    - {name: grpc, port: 7070, appProtocol: grpc}
    - {name: metrics, port: 7071}
---
# Where the router asks which replicas there are.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-discovery
spec:
  selector:
    app.kubernetes.io/name: {{ $name }}
  ports:
    - {name: http, port: 7071}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}-router
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}-router
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-router
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}-router
  ingress:
    {{- include "evictd.ingress" . | nindent 4 }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}-router
spec:
  replicas: {{ .Values.router.replicas }}
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ $name }}-router
  template:
    metadata:
      labels:
        app.kubernetes.io/name: {{ $name }}-router
        evictd-client: "true"
      annotations:
        checksum/config: {{ tpl (.Files.Get "files/envoy.yaml") . | sha256sum }}
    spec:
      automountServiceAccountToken: false
      {{- include "evictd.podSecurity" . | nindent 6 }}
      containers:
        - name: envoy
          image: {{ .Values.router.image }}
          args: [--disable-hot-restart, --concurrency, "2", -c, /etc/envoy/envoy.yaml]
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: metrics, containerPort: 7071}
          readinessProbe:
            httpGet: {path: /ready, port: metrics}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /ready, port: metrics}
            initialDelaySeconds: 30
            timeoutSeconds: 5
          # New connections come until every node has heard that the pod is ending.
          lifecycle:
            preStop:
              sleep: {seconds: 3}
          resources:
            {{- toYaml .Values.router.resources | nindent 12 }}
          {{- include "evictd.containerSecurity" . | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /etc/envoy, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /run/secrets/evictd-tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}-router}
        {{- with .Values.tls.secretName }}
        - name: tls
          secret: {secretName: {{ . }}}
        {{- end }}
{{- end }}
