apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - squid.yaml
configMapGenerator:
  - name: squid-config
    files:
      - squid.conf
      - evictd.conf
