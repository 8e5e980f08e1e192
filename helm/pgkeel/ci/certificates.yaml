tokens:
  enabled: false
clientCertificates:
  enabled: true
  admins: [operator, backup]
  readOnly: [reports, audit]
listenHost: "[::]"
test:
  secretName: pgkeel-test
