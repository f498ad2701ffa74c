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
          # A tenant that has moved leaves its caches behind.
          args: [serve, --config, /etc/evictd/evictd.toml, --drop-idle-after, 15m]
