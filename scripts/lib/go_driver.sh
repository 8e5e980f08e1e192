# shellcheck shell=bash
# Lints and tests client/go, and lints the benchmark of the drivers. Source it after tools.sh.
# shellcheck disable=SC2154 # tools.sh sets tools

readonly go_modules=(client/go tests/drivers/go tests/drivers/bench)

# The stubs name the version of protoc, which may differ.
compare_go_stubs() {
  client/go/generate "$tools/go-stubs"
  diff --recursive --brief --ignore-matching-lines='^//.*protoc  *v' client/go/pgkeelv1 \
    "$tools/go-stubs" || {
    echo "The Go driver's stubs do not match proto/. Run client/go/generate." >&2
    return 1
  }
}

lint_go_driver() {
  local module
  gofmt -d "${go_modules[@]}" | diff --unified /dev/null -
  for module in "${go_modules[@]}"; do go -C "$module" vet ./...; done
  use_python_tools
  MYPYPATH=tests/system lint_python tests/drivers/bench
}

test_go_driver() {
  export PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)}
  go -C client/go test -vet=off .
  # Go's cache of results does not know that the server has changed. The tests mostly wait.
  go -C tests/drivers/go test -vet=off -count=1 -parallel=4 .
}

check_go() {
  install_postgres
  install_packages openssl protobuf-compiler libprotobuf-dev
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  cd client/go || return
  use_go
  cd ../.. || return
  compare_go_stubs
  test_go_driver
  lint_go_driver
}
