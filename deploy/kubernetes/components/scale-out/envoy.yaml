# Written by deploy/kubernetes/render from the Helm chart.
# Sends each tenant to one replica, by a consistent hash of its name, and waits while that one restarts.
node: {id: router, cluster: evictd}
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}
static_resources:
  listeners:
    - address:
        socket_address: {address: "::", ipv4_compat: true, port_value: 7070}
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
                        - match: {prefix: /}
                          # Only such a call makes a replica fetch a tenant from another.
                          request_headers_to_add:
                            - header: {key: x-evictd-routed, value: "true"}
                          route:
                            cluster: evictd
                            timeout: 0s
                            hash_policy:
                              - header: {header_name: x-evictd-tenant}
                            # Only calls that reached no replica are tried again, for about a minute.
                            retry_policy:
                              retry_on: connect-failure,refused-stream,reset-before-request
                              num_retries: 200
                              retry_back_off: {base_interval: 0.05s, max_interval: 0.5s}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
    # Of the admin interface, only these two pages are open to other pods.
    - address:
        socket_address: {address: "::", ipv4_compat: true, port_value: 7071}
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
    # Any replica can say which replicas there are, as it has read from Kubernetes.
    - name: discovery
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {max_requests_per_connection: 1}
          explicit_http_config:
            http_protocol_options: {}
      load_assignment:
        cluster_name: discovery
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: evictd-discovery, port_value: 7071}}}
    - name: evictd
      type: EDS
      eds_cluster_config:
        eds_config:
          api_config_source: {api_type: REST, cluster_names: [discovery], refresh_delay: 0.25s}
      # Envoy's ring hash also moves tenants between the old replicas when one is added.
      lb_policy: MAGLEV
      connect_timeout: 1s
      circuit_breakers:
        thresholds:
          - {max_requests: 100000, max_pending_requests: 100000, max_retries: 100000}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              max_concurrent_streams: 1000
              connection_keepalive: {interval: 10s, timeout: 10s}
