# Sends each tenant to one healthy replica, by a consistent hash of its name.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 7070}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: evictd
                route_config:
                  virtual_hosts:
                    - name: evictd
                      domains: ["*"]
                      routes:
                        - match:
                            prefix: /evictd.
                            headers: [{name: x-evictd-tenant, present_match: false}]
                          # It would land on any replica. Envoy gives gRPC clients this as a status message.
                          direct_response:
                            status: 400
                            body: {inline_string: "behind the router, every call needs the metadata x-evictd-tenant"}
                        - match: {prefix: /}
                          route:
                            cluster: evictd
                            timeout: 0s
                            hash_policy:
                              - header: {header_name: x-evictd-tenant}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
    # Of the admin interface, only these two pages are open to other pods.
    - address:
        socket_address: {address: 0.0.0.0, port_value: 7071}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: metrics
                http_protocol_options: {accept_http_10: true}
                route_config:
                  virtual_hosts:
                    - name: metrics
                      domains: ["*"]
                      routes:
                        - match: {path: /metrics}
                          route: {cluster: admin, prefix_rewrite: /stats/prometheus}
                        - match: {path: /ready}
                          route: {cluster: admin}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: admin
      connect_timeout: 1s
      load_assignment:
        cluster_name: admin
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9901}}}
    - name: evictd
      type: STRICT_DNS
      # Envoy's ring hash also moves tenants between the old replicas when one is added.
      lb_policy: MAGLEV
      connect_timeout: 1s
      common_lb_config:
        healthy_panic_threshold: {value: 0}
      circuit_breakers:
        thresholds:
          - {max_requests: 100000, max_pending_requests: 100000}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {max_concurrent_streams: 1000}
      health_checks:
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 2s
          unhealthy_threshold: 3
          healthy_threshold: 1
      load_assignment:
        cluster_name: evictd
        endpoints:
          # A name that does not resolve is ignored, so list as many as you may ever run.
          # The hash key keeps a replica's tenants when its address changes.
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: evictd-0.evictd, port_value: 7070}}}
                metadata: {filter_metadata: {envoy.lb: {hash_key: evictd-0}}}
              - endpoint: {address: {socket_address: {address: evictd-1.evictd, port_value: 7070}}}
                metadata: {filter_metadata: {envoy.lb: {hash_key: evictd-1}}}
              - endpoint: {address: {socket_address: {address: evictd-2.evictd, port_value: 7070}}}
                metadata: {filter_metadata: {envoy.lb: {hash_key: evictd-2}}}
              - endpoint: {address: {socket_address: {address: evictd-3.evictd, port_value: 7070}}}
                metadata: {filter_metadata: {envoy.lb: {hash_key: evictd-3}}}
