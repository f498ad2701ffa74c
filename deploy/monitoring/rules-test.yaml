# promtool test rules deploy/monitoring/rules-test.yaml
rule_files: [rules.yaml]
tests:
  - name: three requests in four hit for two hours, and then one in four
    interval: 1m
    input_series:
      - {series: 'evictd_requests_total{tenant="t",cache="c"}', values: 0+480x180}
      - {series: 'evictd_hits_total{tenant="t",cache="c"}', values: 0+360x120 43320+120x59}
      - {series: 'evictd_requested_bytes_total{tenant="t",cache="c"}', values: 0+960x180}
      - {series: 'evictd_hit_bytes_total{tenant="t",cache="c"}', values: 0+480x180}
      - {series: 'evictd_hit_ratio{tenant="t",cache="c"}', values: 0.5x180}
      - {series: 'evictd_byte_hit_ratio{tenant="t",cache="c"}', values: 0.5x180}
      # This cache's adapter cannot see every request, so it gets no ratio.
      - {series: 'evictd_requests_total{tenant="t",cache="partial"}', values: 0+480x180}
      - {series: 'evictd_hits_total{tenant="t",cache="partial"}', values: 0+360x180}
    promql_expr_test:
      - expr: evictd:hit_ratio:rate5m
        eval_time: 140m
        exp_samples: [{labels: 'evictd:hit_ratio:rate5m{tenant="t",cache="c"}', value: 0.25}]
      - expr: evictd:hit_ratio:rate1h
        eval_time: 100m
        exp_samples: [{labels: 'evictd:hit_ratio:rate1h{tenant="t",cache="c"}', value: 0.75}]
      - expr: evictd:byte_hit_ratio:rate5m
        eval_time: 100m
        exp_samples: [{labels: 'evictd:byte_hit_ratio:rate5m{tenant="t",cache="c"}', value: 0.5}]
      - expr: evictd:byte_hit_ratio:rate1h
        eval_time: 100m
        exp_samples: [{labels: 'evictd:byte_hit_ratio:rate1h{tenant="t",cache="c"}', value: 0.5}]
    alert_rule_test:
      - {alertname: EvictdHitRatioFell, eval_time: 120m, exp_alerts: []}
      - alertname: EvictdHitRatioFell
        eval_time: 145m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t, cache: c}
            exp_annotations: {summary: The hit ratio is 30% below what it was an hour ago.}
  - name: all is well for twenty minutes, and then nothing is
    interval: 1m
    input_series:
      - {series: 'up{job="evictd"}', values: 1x20 0x20}
      - {series: 'evictd_model_resets_total{tenant="t",cache="c"}', values: 0x20 1+1x20}
      - {series: 'evictd_snapshot_failures_total', values: 0x20 1+1x20}
      - {series: 'evictd_server_tracked_memory_bytes', values: 50x20 95x20}
      - {series: 'evictd_server_memory_quota_bytes', values: 100x41}
      - {series: 'evictd_adapter_connected{tenant="t",cache="c"}', values: 1x20 0x20}
      - {series: 'evictd_adapter_unevictable_bytes{tenant="t",cache="c"}', values: 0x20 5x20}
      - {series: 'evictd_adapter_stored_bytes{tenant="t",cache="c"}', values: 100x41}
    alert_rule_test:
      - {alertname: EvictdDown, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: evictd}
            exp_annotations: {summary: evictd is down. Its adapters evict by age until it is back.}
      - {alertname: EvictdModelFallingBack, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdModelFallingBack
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t, cache: c}
            exp_annotations: {summary: The learned model keeps going wrong. Consider another policy.}
      - {alertname: EvictdSnapshotsFailing, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdSnapshotsFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Snapshots cannot be written. Check the data volume.}
      - {alertname: EvictdMemoryQuotaNear, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdMemoryQuotaNear
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Tracked memory is near the quota. Caches will hold fewer objects than would fit.}
      - {alertname: EvictdAdapterBehind, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdAdapterBehind
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t, cache: c}
            exp_annotations: {summary: An adapter cannot reach the service or keep up with its proxy.}
      - {alertname: EvictdCannotEvict, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdCannotEvict
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t, cache: c}
            exp_annotations: {summary: Purges are failing. Run the adapter with --check.}
  - name: a proxy starts to evict by itself
    interval: 1m
    input_series:
      - {series: 'evictd_adapter_alarm{kind="proxy_evicts"}', values: 0x5 1x30}
      - {series: 'evictd_adapter_alarm{kind="setting"}', values: 0x35}
    alert_rule_test:
      - {alertname: EvictdAdapterAlarm, eval_time: 10m, exp_alerts: []}
      - alertname: EvictdAdapterAlarm
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, kind: proxy_evicts}
            exp_annotations: {summary: "An adapter cannot do its job (proxy_evicts). See its log, and run it with --check."}
  - name: one tenant fills its quota while the server has room
    interval: 1m
    input_series:
      - {series: 'evictd_tenant_tracked_memory_bytes{tenant="t"}', values: 10x20 25x20}
      - {series: 'evictd_tenant_memory_quota_bytes{tenant="t"}', values: 25x41}
      - {series: 'evictd_quota_refusals_total{tenant="t"}', values: 0x20 1+1x20}
    alert_rule_test:
      - {alertname: EvictdTenantQuotaNear, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdTenantQuotaNear
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t}
            exp_annotations: {summary: A tenant is near its memory quota. Its caches will hold fewer objects than would fit.}
      - {alertname: EvictdQuotaRefusals, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdQuotaRefusals
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t}
            exp_annotations: {summary: Calls are being refused for lack of memory quota.}
  - name: an adapter dies, and a site is then dropped
    interval: 1m
    input_series:
      - {series: 'evictd_client_last_heard_timestamp_seconds{cache="dead"}', values: 0+60x10 600x30}
      - {series: 'evictd_client_last_heard_timestamp_seconds{cache="live"}', values: 0+60x41}
      - {series: 'evictd_pending_evictions{cache="dead"}', values: 0x12 1x30}
    alert_rule_test:
      - {alertname: EvictdAdapterSilent, eval_time: 11m, exp_alerts: []}
      - alertname: EvictdAdapterSilent
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, cache: dead}
            exp_annotations: {summary: "A cache's adapter is silent. Start it, or delete the cache if its proxy is gone."}
      - {alertname: EvictdEvictionPending, eval_time: 20m, exp_alerts: []}
      - alertname: EvictdEvictionPending
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, cache: dead}
            exp_annotations: {summary: An eviction was accepted and has not happened. See the log of the cache's adapter.}
  - name: a sidecar has a bad flag
    interval: 1m
    input_series:
      - {series: 'up{job="evictd-adapters", pod="bad"}', values: 0x10}
      - {series: 'up{job="evictd-adapters", pod="good"}', values: 1x10}
    alert_rule_test:
      - alertname: EvictdSidecarDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: evictd-adapters, pod: bad}
            exp_annotations: {summary: "A proxy's pod has no adapter running. See the log of the proxy's container."}
  - name: the service's only pod goes, after a cache has stepped back
    interval: 1m
    input_series:
      - {series: 'up{job="evictd"}', values: 1x20 stale}
      - {series: 'evictd_client_alarm{tenant="t",cache="c",kind="steering_loses"}', values: 1x20 stale}
    alert_rule_test:
      - {alertname: EvictdDown, eval_time: 20m}
      - alertname: EvictdDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: evictd}
            exp_annotations: {summary: evictd is down. Its adapters evict by age until it is back.}
      - alertname: EvictdSteeringLoses
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, tenant: t, cache: c, kind: steering_loses}
            exp_annotations: {summary: "Steering cost the origin more, so the cache evicts as its proxy would. See its gain."}
