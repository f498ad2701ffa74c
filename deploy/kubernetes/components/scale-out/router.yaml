# Written by deploy/kubernetes/render from the Helm chart.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: evictd-router
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: evictd-router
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
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: evictd-router
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: evictd-router
---
apiVersion: v1
kind: Service
metadata:
  name: evictd-router
  labels:
    app.kubernetes.io/name: evictd-router
spec:
  selector:
    app.kubernetes.io/name: evictd-router
  ports:
    - {name: grpc, port: 7070, appProtocol: grpc}
    - {name: metrics, port: 7071}
---
# Where the router asks which replicas there are.
apiVersion: v1
kind: Service
metadata:
  name: evictd-discovery
spec:
  selector:
    app.kubernetes.io/name: evictd
  ports:
    - {name: http, port: 7071}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: evictd-router
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: evictd-router
  template:
    metadata:
      labels:
        app.kubernetes.io/name: evictd-router
        evictd-client: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: envoy
          image: envoyproxy/envoy:distroless-v1.40.2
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
            limits:
              memory: 512Mi
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/envoy, readOnly: true}
      volumes:
        - name: config
          configMap: {name: evictd-router}
