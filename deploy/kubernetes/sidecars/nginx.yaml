# Adds evictd's adapter to a Deployment or StatefulSet whose container is called nginx:
#   kubectl patch deployment NAME --patch-file nginx.yaml
# Each pod is a cache of its own name, and a member of one fleet.
spec:
  template:
    metadata:
      labels:
        evictd-client: "true"
        evictd-adapter: "true"
    spec:
      initContainers:
        - name: evictd
          image: evictd:0.4.0
          args: [sidecar, /evictd]
          resources:
            requests: {cpu: 10m, memory: 64Mi}
          securityContext:
            runAsNonRoot: true
            # The image's own user. It is named, since the pod may say that its containers run as root.
            runAsUser: 65532
            seccompProfile: {type: RuntimeDefault}
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: evictd, mountPath: /evictd}
      containers:
        - name: nginx
          lifecycle:
            postStart:
              exec:
                command: [sh, -c, "/evictd/start nginx >/dev/null 2>&1 &"]
          env:
            # Remove --observe to let evictd steer.
            - {name: EVICTD_FLAGS, value: --observe}
            - {name: EVICTD_SERVER, value: "http://evictd-api:7070"}
            - {name: EVICTD_TOKEN_FILE, value: /run/secrets/evictd/token}
            - {name: EVICTD_TENANT, value: proxies}
            - {name: EVICTD_FLEET, value: nginx}
            - name: EVICTD_CACHE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: EVICTD_ALL_ZONES, value: "true"}
            - {name: EVICTD_CAPACITY, value: auto}
            - {name: EVICTD_ADAPTER_METRICS_LISTEN, value: "[::]:7072"}
            # Add this much to the container's memory limit. It is enough for about two million objects.
            - {name: EVICTD_ADAPTER_MAX_MEMORY, value: 512MiB}
          volumeMounts:
            - {name: evictd, mountPath: /evictd}
            - {name: evictd-client, mountPath: /run/secrets/evictd, readOnly: true}
      volumes:
        - name: evictd
          emptyDir: {}
        # The pod starts without it.
        - name: evictd-client
          secret: {secretName: evictd-client, optional: true}
