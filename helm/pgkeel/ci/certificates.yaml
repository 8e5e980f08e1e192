tokens:
  enabled: false
clientCertificates:
  enabled: true
  admins: [operator, backup]
listenHost: "[::]"
test:
  secretName: pgkeel-test
