postgresPort:
  enabled: true
  port: 5432
  service:
    type: LoadBalancer
    annotations: {example.com/internal: "true"}
networkPolicy:
  enabled: true
  callers:
    - namespaceSelector: {matchLabels: {team: orders}}
  scrapers:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
test:
  secretName: pgkeel-test
