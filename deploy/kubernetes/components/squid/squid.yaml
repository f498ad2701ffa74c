apiVersion: v1
kind: Service
metadata:
  name: squid
spec:
  selector:
    app.kubernetes.io/name: evictd-squid
  ports:
    - {name: proxy, port: 3128}
---
apiVersion: v1
kind: Service
metadata:
  name: squid-pods
  labels:
    app.kubernetes.io/name: evictd-squid
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: evictd-squid
  ports:
    - {name: metrics, port: 7072}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: squid
spec:
  serviceName: squid-pods
  selector:
    matchLabels:
      app.kubernetes.io/name: evictd-squid
  template:
    metadata:
      labels:
        app.kubernetes.io/name: evictd-squid
        evictd-client: "true"
        evictd-adapter: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # 13 is the user "proxy".
      securityContext:
        runAsNonRoot: true
        runAsUser: 13
        runAsGroup: 13
        fsGroup: 13
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: prepare
          image: ubuntu/squid:5.2-22.04_beta
          command:
            - sh
            - -c
            - squid -N -z -f /etc/evictd-squid/squid.conf && cd /var/log/squid && touch evictd.log store.log
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: cache, mountPath: /var/spool/squid}
            - {name: logs, mountPath: /var/log/squid}
            - {name: config, mountPath: /etc/evictd-squid, readOnly: true}
        - name: evictd
          image: evictd:0.4.0
          args: [sidecar, /evictd]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: evictd, mountPath: /evictd}
      containers:
        - name: squid
          image: ubuntu/squid:5.2-22.04_beta
          command: [squid, -N, -f, /etc/evictd-squid/squid.conf]
          lifecycle:
            postStart:
              exec:
                command: [sh, -c, "/evictd/start squid >/dev/null 2>&1 &"]
            preStop:
              sleep: {seconds: 3}
          env:
            - {name: EVICTD_SERVER, value: "http://evictd-api:7070"}
            - {name: EVICTD_TOKEN_FILE, value: /run/secrets/evictd/token}
            - {name: EVICTD_TENANT, value: proxies}
            - {name: EVICTD_FLEET, value: squid}
            - name: EVICTD_CACHE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: EVICTD_CAPACITY, value: auto}
            - {name: EVICTD_ADAPTER_METRICS_LISTEN, value: "[::]:7072"}
            - {name: EVICTD_ADAPTER_MAX_MEMORY, value: 1GiB}
          ports:
            - {name: proxy, containerPort: 3128}
          readinessProbe:
            tcpSocket: {port: proxy}
          resources:
            requests: {cpu: 600m, memory: 1536Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: cache, mountPath: /var/spool/squid}
            - {name: logs, mountPath: /var/log/squid}
            - {name: config, mountPath: /etc/evictd-squid, readOnly: true}
            - {name: evictd, mountPath: /evictd}
            - {name: token, mountPath: /run/secrets/evictd, readOnly: true}
      volumes:
        - name: logs
          emptyDir: {sizeLimit: 2Gi}
        - name: config
          configMap: {name: squid-config}
        - name: evictd
          emptyDir: {}
        - name: token
          secret: {secretName: evictd-squid, optional: true}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
