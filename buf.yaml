version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENTS
  ignore_only:
    # This package mirrors google.rpc and is not part of the versioned API.
    PACKAGE_VERSION_SUFFIX:
      - proto/pgkeel/wire
breaking:
  use:
    - FILE
