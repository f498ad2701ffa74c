apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - router.yaml
  - replica-access.yaml
patches:
  - path: statefulset.yaml
  - path: api-service.yaml
configMapGenerator:
  - name: evictd-router
    files:
      - envoy.yaml
