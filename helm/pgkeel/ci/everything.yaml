image:
  repository: registry.example/pgkeel
  tag: "2"
  pullSecrets: [registry]
database:
  secretName: split-database
  urlKey: uri
  passwordKey: password
  behindPooler: true
clientCertificates:
  enabled: true
settings:
  POOL_MAX_SIZE: 20
  POOL_MAX_QUERIES: 1000000
  POOL_ENABLE_LEAK_DETECTION: false
  PGKEEL_WAIT_FOR_DATABASE: true
  PGKEEL_SLOW_CALL_TIME: 0
  PGKEEL_CONNECT_TIMEOUT: 7.5
  PGKEEL_SEARCH_PATH: '"$user", public'
extraArgs: [--pool-min-size=3]
extraEnv:
  - {name: PGAPPNAME, value: shop}
extraVolumes:
  - {name: scratch, emptyDir: {}}
extraVolumeMounts:
  - {name: scratch, mountPath: /scratch}
ports: {grpc: 7000, health: 7001, metrics: 7002}
service:
  type: LoadBalancer
  annotations: {example.com/internal: "true"}
podDisruptionBudget:
  maxUnavailable: 25%
autoscaling:
  enabled: true
networkPolicy:
  enabled: true
  callers:
    - namespaceSelector: {matchLabels: {team: orders}}
  scrapers:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
  egress:
    - to: [{podSelector: {matchLabels: {app: postgres}}}]
      ports: [{port: 5432}]
serviceMonitor:
  enabled: true
  labels: {release: monitoring}
prometheusRule:
  enabled: true
  labels: {release: monitoring}
dashboard:
  enabled: true
test:
  secretName: pgkeel-test
serviceAccountName: pgkeel
podAnnotations: {example.com/owner: platform}
podLabels: {team: platform}
priorityClassName: high
nodeSelector: {kubernetes.io/os: linux}
tolerations:
  - {key: dedicated, operator: Exists}
affinity:
  podAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 1
        podAffinityTerm:
          topologyKey: topology.kubernetes.io/zone
          labelSelector: {matchLabels: {app: postgres}}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: topology.kubernetes.io/zone
    whenUnsatisfiable: ScheduleAnyway
    labelSelector: {matchLabels: {app.kubernetes.io/name: pgkeel}}
