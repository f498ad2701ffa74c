groups:
  - name: evictd-ratios
    rules:
      - record: evictd:requests:rate5m
        expr: sum by (tenant, cache) (rate(evictd_requests_total[5m]))
      # The gauges are absent for a cache whose adapter cannot see every request.
      - record: evictd:hit_ratio:rate5m
        expr: >-
          sum by (tenant, cache) (rate(evictd_hits_total[5m]))
          / (sum by (tenant, cache) (rate(evictd_requests_total[5m])) > 0)
          and on (tenant, cache) evictd_hit_ratio
      - record: evictd:byte_hit_ratio:rate5m
        expr: >-
          sum by (tenant, cache) (rate(evictd_hit_bytes_total[5m]))
          / (sum by (tenant, cache) (rate(evictd_requested_bytes_total[5m])) > 0)
          and on (tenant, cache) evictd_byte_hit_ratio
      - record: evictd:hit_ratio:rate1h
        expr: >-
          sum by (tenant, cache) (rate(evictd_hits_total[1h]))
          / (sum by (tenant, cache) (rate(evictd_requests_total[1h])) > 0)
          and on (tenant, cache) evictd_hit_ratio
      - record: evictd:byte_hit_ratio:rate1h
        expr: >-
          sum by (tenant, cache) (rate(evictd_hit_bytes_total[1h]))
          / (sum by (tenant, cache) (rate(evictd_requested_bytes_total[1h])) > 0)
          and on (tenant, cache) evictd_byte_hit_ratio
  - name: evictd-alerts
    rules:
      - alert: EvictdDown
        expr: up{job="evictd"} == 0 or absent(up{job="evictd"})
        for: 5m
        labels: {severity: warning}
        annotations: {summary: evictd is down. Its adapters evict by age until it is back.}
      - alert: EvictdHitRatioFell
        expr: evictd:hit_ratio:rate5m < 0.7 * (evictd:hit_ratio:rate1h offset 1h) and evictd:requests:rate5m > 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: The hit ratio is 30% below what it was an hour ago.}
      - alert: EvictdSteeringLoses
        expr: evictd_client_alarm{kind="steering_loses"} == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Steering cost the origin more, so the cache evicts as its proxy would. See its gain."}
      - alert: EvictdModelFallingBack
        expr: increase(evictd_model_resets_total[30m]) > 2
        labels: {severity: warning}
        annotations: {summary: The learned model keeps going wrong. Consider another policy.}
      - alert: EvictdSnapshotsFailing
        expr: increase(evictd_snapshot_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: Snapshots cannot be written. Check the data volume.}
      - alert: EvictdMemoryQuotaNear
        expr: evictd_server_tracked_memory_bytes / evictd_server_memory_quota_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Tracked memory is near the quota. Caches will hold fewer objects than would fit.}
      - alert: EvictdTenantQuotaNear
        expr: evictd_tenant_tracked_memory_bytes / evictd_tenant_memory_quota_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: A tenant is near its memory quota. Its caches will hold fewer objects than would fit.}
      - alert: EvictdQuotaRefusals
        expr: increase(evictd_quota_refusals_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: Calls are being refused for lack of memory quota.}
      - alert: EvictdAdapterBehind
        expr: evictd_adapter_connected == 0 or evictd_adapter_lag_seconds > 30
        for: 5m
        labels: {severity: warning}
        annotations: {summary: An adapter cannot reach the service or keep up with its proxy.}
      - alert: EvictdCannotEvict
        expr: evictd_adapter_unevictable_bytes > 0.02 * evictd_adapter_stored_bytes
        for: 15m
        labels: {severity: warning}
        annotations: {summary: Purges are failing. Run the adapter with --check.}
      - alert: EvictdAdapterAlarm
        expr: evictd_adapter_alarm{kind!="steering_loses"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "An adapter cannot do its job ({{ $labels.kind }}). See its log, and run it with --check."}
      - alert: EvictdAdapterSilent
        expr: time() - evictd_client_last_heard_timestamp_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "A cache's adapter is silent. Start it, or delete the cache if its proxy is gone."}
      - alert: EvictdSidecarDown
        expr: up{job=~".*evictd.*-adapters"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A proxy's pod has no adapter running. See the log of the proxy's container."}
      - alert: EvictdEvictionPending
        expr: evictd_pending_evictions > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: An eviction was accepted and has not happened. See the log of the cache's adapter.}
