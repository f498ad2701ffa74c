apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - squid.yaml
configMapGenerator:
  - name: squid-config
    files:
      - squid.conf
      - evictd.conf
