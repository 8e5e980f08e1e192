# docs/deployment.md says how to install and upgrade. The chart makes no Secrets; it reads
# existing ones.

replicaCount: 2
fullnameOverride: ""

image:
  # No image is published. Build the Dockerfile, push it, and name it here.
  repository: pgkeel
  # Empty: the chart's appVersion.
  tag: ""
  # Used instead of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

database:
  # Also mounted at /etc/pgkeel/database, so the URL can name a certificate in it. To verify
  # PostgreSQL's, add ca.crt to the Secret, and this to the URL:
  #   ?sslmode=verify-full&sslrootcert=/etc/pgkeel/database/ca.crt
  secretName: pgkeel-database
  urlKey: url
  # A key that holds the password alone, which can then change without a restart. Leave the
  # password out of the URL.
  passwordKey: ""
  # The URL leads to PgBouncer in transaction mode.
  behindPooler: false

# Callers must show a token, a client certificate or both, unless `insecure` is true.
tokens:
  enabled: true
  secretName: pgkeel-tokens
  # Lines of name:token, name:token:admin or name:token:read-only.
  key: tokens
tls:
  # False leaves encryption to a service mesh.
  enabled: true
  # With tls.crt and tls.key.
  secretName: pgkeel-tls
clientCertificates:
  enabled: false
  # The authority that signs callers' certificates.
  secretName: pgkeel-client-ca
  key: ca.crt
  # The common names of administrators.
  admins: []
  # The common names of callers that may only read.
  readOnly: []
# Allows both to be off, as when a mesh authenticates. Whoever reaches the Service can then run SQL.
insecure: false

# Each caller's login, share and limits; see docs/callers.md. A change to `named` or `default`
# reaches the running pods. A change to `enabled` or `secretNames` replaces them.
#
# helm upgrade does not wait for the file, so afterwards run pgkeel reload and pgkeel callers. A
# file that only the server finds fault with, such as one with max_timeout: 25h, leaves running pods
# with their old callers, and no pod can start with it.
callers:
  enabled: false
  # The Secrets that hold the logins' passwords. Each is mounted whole, and new pods wait until all
  # exist. Add a Secret in one upgrade and its login in the next, or the old pods get the login
  # without its password, and fail that caller. With all passwords in one Secret, a new login needs
  # no rollout.
  secretNames: []
  # By the name of a token or certificate, with the keys of the callers file:
  #   orders:
  #     login: {user: svc_orders, secretName: pgkeel-logins, passwordKey: orders}
  #     reserved_connections: 2
  #     max_timeout: 5s
  # A login's passwordKey is `password` by default. Leave out secretName if the role needs no
  # password, or give password_file, the absolute path of a file from extraVolumeMounts.
  named: {}
  # For every caller that is not named, such as {max_connections: 3}.
  default: {}

# Any other setting of docs/configuration.md, such as:
#   POOL_MAX_SIZE: 20
#   PGKEEL_WAIT_FOR_DATABASE: true   # in an outage calls wait, instead of failing at once
#   PGKEEL_SLOW_CALL_TIME: 250ms     # slower calls are logged; the default is 1s, and 0 is off
settings: {}
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# Buffers writes on disk during an outage. Makes a StatefulSet, with a volume for each replica,
# whose pods start even when the database is down. An update stops each pod before it starts the new
# one, so run at least two.
#
# A volume can hold acknowledged writes, and only its own replica replays them. Before scaling down
# or turning this off, see that pgkeel_spool_entries is 0 on the replicas that will go. For the same
# reason, autoscaling is refused. Claims outlive scaling down and helm uninstall, and scaling up
# again replays what was left.
spool:
  enabled: false
  maxBytes: 1GiB
  # At least twice maxBytes, since writes can take twice their size on disk. A later change of this
  # or of the class is refused, with the steps to take.
  volumeSize: 2Gi
  # Empty: the cluster's default.
  storageClassName: ""

# The pod's grace period is the sum of these, and 5 s more.
shutdown:
  # Keep serving for this long, while callers learn that the pod is leaving.
  delaySeconds: 5
  # Then give running calls this long.
  timeoutSeconds: 30

# "[::]" in an IPv6 cluster.
listenHost: 0.0.0.0
ports:
  grpc: 50051
  # Plaintext, with grpc.health.v1 alone, because the kubelet's probes cannot speak TLS.
  health: 50052
  metrics: 9464

service:
  type: ClusterIP
  annotations: {}

# For psql and PostgreSQL's own drivers; see docs/postgres-port.md. It has a Service of its own,
# <full name>-postgres, which keeps each client on one replica so that its cancels arrive. Add
# that name to the certificate. The network policy admits the same callers to it as to gRPC.
#
# All of one client pod's connections share one replica's pool, and a new replica gets only new
# client pods. A cancel can still miss if the client's replica is not ready, if the client has
# opened no connection for 24 hours, or if a mesh or a load balancer does not choose the replica by
# the client's address.
postgresPort:
  enabled: false
  port: 6432
  service:
    type: ClusterIP
    annotations: {}

# A CPU limit is left out on purpose: throttling eats into callers' deadlines.
resources:
  requests:
    cpu: 500m
    memory: 128Mi
  limits:
    memory: 1Gi
# The share of that limit which calls may hold. The rest is for the server itself. Without a limit
# the server's default applies, and settings.PGKEEL_MEMORY_BUDGET overrides both.
memoryBudgetPercent: 50

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 2
  # Each replica has its own pool; see Sizing in docs/operations.md.
  maxReplicas: 6
  targetCPUUtilizationPercentage: 80

networkPolicy:
  enabled: false
  # Peers that may call, besides this namespace's pods with the label <full name>-client: "true".
  callers: []
  # Peers that may read the metrics.
  scrapers: []
  # Egress rules for reaching the database. With any, all else but DNS is closed.
  egress: []

# These two need the Prometheus Operator, and the labels that your Prometheus selects.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

test:
  # A caller's credentials, with which `helm test` also runs a query. It needs the key token
  # with tokens, ca.crt with TLS, and tls.crt and tls.key with client certificates.
  secretName: ""

# Empty: the namespace's default. Its token is never mounted.
serviceAccountName: ""
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty: spread over nodes where possible.
topologySpreadConstraints: []

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise every mount would open the spool's files to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
