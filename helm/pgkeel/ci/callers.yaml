callers:
  enabled: true
  secretNames: [pgkeel-logins, db.reports]
  named:
    example:
      login: {user: svc_orders, secretName: pgkeel-logins, passwordKey: orders}
      reserved_connections: 2
      max_connections: 6
      weight: 2
      max_timeout: 45s
      transaction_idle_timeout: 10m
      settings: {search_path: '"$user", orders', temp_buffers: 1000000, jit: false}
      pinning: when_needed
      stateless_functions: true
    reports:
      login: {user: svc_reports, secretName: db.reports}
  default: {max_connections: 3}
test:
  secretName: pgkeel-test
