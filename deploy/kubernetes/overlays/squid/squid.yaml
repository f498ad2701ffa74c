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
    spec:
      # 13 is the user "proxy".
      automountServiceAccountToken: false
      enableServiceLinks: false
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
      containers:
        - name: squid
          image: ubuntu/squid:5.2-22.04_beta
          # Nothing else in the pod would rotate the logs. Kubernetes reads $$ as $, so the shell gets $$.
          command:
            - sh
            - -c
            - >-
              (while sleep 10; do find /var/log/squid -name '*.log' -size +200M | grep -q . && kill -USR1 $$$$; done) &
              exec squid -N -f /etc/evictd-squid/squid.conf
          ports:
            - {name: proxy, containerPort: 3128}
          readinessProbe:
            tcpSocket: {port: proxy}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: cache, mountPath: /var/spool/squid}
            - {name: logs, mountPath: /var/log/squid}
            - {name: config, mountPath: /etc/evictd-squid, readOnly: true}
        # It has no probes, and waits for the service instead of exiting, so that it never takes Squid
        # out of its Service.
        - name: adapter
          image: evictd:0.1.0
          args:
            - adapt
            - squid
            - --squid-conf=/etc/evictd-squid/squid.conf
            - --capacity=auto
            - --objective=balanced
            - --tenant=proxies
            - --metrics-listen=0.0.0.0:7072
          env:
            - {name: EVICTD_SERVER, value: "http://evictd:7070"}
            - name: EVICTD_CACHE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: EVICTD_TOKEN
              valueFrom:
                secretKeyRef: {name: evictd-squid, key: token}
          ports:
            - {name: metrics, containerPort: 7072}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: cache, mountPath: /var/spool/squid, readOnly: true}
            - {name: logs, mountPath: /var/log/squid, readOnly: true}
            - {name: config, mountPath: /etc/evictd-squid, readOnly: true}
      volumes:
        - name: logs
          emptyDir: {sizeLimit: 2Gi}
        - name: config
          configMap: {name: squid-config}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
