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
  local shape
  export PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)}
  go -C client/go test -vet=off .
  # Go's cache of results does not know that the server has changed. The tests mostly wait.
  for shape in ${PGKEEL_TEST_SHAPE:-plain production}; do
    echo "In the $shape shape:"
    PGKEEL_TEST_SHAPE=$shape go -C tests/drivers/go test -vet=off -count=1 -parallel=4 .
  done
}

check_go() {
  install_postgres
  # The race detector needs a C compiler, and the production shape the sources of its locale.
  install_packages openssl protobuf-compiler libprotobuf-dev gcc libc6-dev locales
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  cd client/go || return
  use_go
  cd ../.. || return
  compare_go_stubs
  # For the linter too, which then shares what the tests have compiled.
  export CGO_ENABLED=1 GOFLAGS="$GOFLAGS -race"
  test_go_driver
  lint_go_driver
}
