apiVersion: v2
name: pgkeel
description: A gRPC service in front of PostgreSQL
type: application
version: 0.3.0
appVersion: 0.3.0
# For gRPC probes.
kubeVersion: ">=1.27.0-0"
keywords: [postgresql, grpc, connection-pool]
