insecure: true
tokens:
  enabled: false
tls:
  enabled: false
networkPolicy:
  enabled: true
podDisruptionBudget:
  enabled: false
