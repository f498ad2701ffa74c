# Written by deploy/kubernetes/render from the Helm chart.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: evictd
spec:
  serviceName: evictd
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: evictd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: evictd
    spec:
      # Five seconds more than the shutdown timeout.
      terminationGracePeriodSeconds: 120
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
        - name: evictd
          image: evictd:0.4.0
          args: [serve, --config, /etc/evictd/evictd.toml]
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: metrics, containerPort: 7071}
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          resources:
            limits:
              memory: 4Gi
            requests:
              cpu: 500m
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /var/lib/evictd}
            - {name: config, mountPath: /etc/evictd, readOnly: true}
            - {name: tokens, mountPath: /run/secrets/evictd, readOnly: true}
      volumes:
        - name: config
          configMap: {name: evictd-config}
        - name: tokens
          secret: {secretName: evictd-tokens}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 8Gi}
