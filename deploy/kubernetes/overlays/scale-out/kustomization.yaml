apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - router.yaml
patches:
  - path: replicas.yaml
configMapGenerator:
  - name: evictd-router
    files:
      - envoy.yaml
