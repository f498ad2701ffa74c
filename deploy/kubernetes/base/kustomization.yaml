apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - service.yaml
  - api-service.yaml
  - disruption-budget.yaml
  - network-policy.yaml
configMapGenerator:
  - name: evictd-config
    files:
      - evictd.toml
