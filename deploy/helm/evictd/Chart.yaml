apiVersion: v2
name: evictd
description: A gRPC service that decides what caches keep
type: application
version: 0.4.0
appVersion: "0.4.0"
kubeVersion: ">=1.30.0-0"
