replicaCount: 3
spool:
  enabled: true
  maxBytes: 268435456
  storageClassName: fast
shutdown:
  delaySeconds: 0
  timeoutSeconds: 120
test:
  secretName: pgkeel-test
