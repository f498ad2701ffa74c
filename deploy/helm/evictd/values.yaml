# With more than one, a router comes too. Tenants move with their state when this changes.
replicas: 1

image:
  repository: evictd
  # The default is the chart's appVersion.
  tag: ""
imagePullSecrets: []

# Caches may track half of the memory limit.
resources:
  requests: {cpu: 500m, memory: 4Gi}
  limits: {memory: 4Gi}

# Each replica's volume. Give it twice the tracked memory. Kubernetes cannot change these after the install.
storage:
  size: 8Gi
  # The default is the cluster's.
  className: ""

tokens:
  # Its key `tokens` holds lines of `admin TOKEN` and `tenant NAME TOKEN`. It needs an admin's.
  secretName: evictd-tokens

tls:
  # It holds tls.crt, tls.key and ca.crt. The certificate must name the release, and the same with -api.
  secretName: ""

# Caches that always exist. Their keys are the flags of `evictd cache put`, with underscores.
caches: []
#  - {tenant: shop, cache: images, capacity: 200 GB}

# More keys for evictd.toml: the flags of `evictd serve`, with underscores.
config:
  # Each pod of a Deployment leaves a cache behind when it is replaced.
  drop_silent_members_after: 2m

# Lets the replicas read their StatefulSet's count and addresses. Without it there can be only one.
scalable: true

# A replica that leaves has three quarters of this to hand its tenants over.
terminationGracePeriodSeconds: 120

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}

router:
  replicas: 2
  # It takes IPv4 too. Set 0.0.0.0 on nodes whose kernel has no IPv6.
  address: "::"
  image: envoyproxy/envoy:distroless-v1.40.2
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 512Mi}

# Admits only the pods labelled evictd-client: "true", and scrapes from one namespace.
networkPolicy:
  enabled: false
  monitoringNamespace: monitoring

# These two need the Prometheus operator.
serviceMonitor:
  enabled: false
  labels: {}
rules:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard loader.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
