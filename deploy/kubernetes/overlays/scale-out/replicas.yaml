apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: evictd
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: evictd
          # A tenant that has moved leaves its caches behind. A stream stays where it began, so it is
          # ended now and then to follow its tenant.
          args: [serve, --config, /etc/evictd/evictd.toml, --drop-idle-after, 15m, --max-stream-age, 10s]
