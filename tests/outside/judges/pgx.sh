# shellcheck shell=bash
# shellcheck disable=SC2154 # tools.sh sets tools

# The version is the one that the Go driver is compared with.
build_pgx_tests() {
  local module=github.com/jackc/pgx/v5 source
  cd tests/drivers/go || return
  use_go
  go mod download "$module"
  source=$(go list -m -f '{{.Dir}}' "$module")
  rm -rf "$tools/pgx"
  cp --recursive --no-preserve=mode "$source" "$tools/pgx"
  cd "$tools/pgx" || return
  go test -c -vet=off -o programs/ . ./pgconn ./pgtype ./pgxpool ./stdlib
}

once pgx "$(grep jackc/pgx/v5 tests/drivers/go/go.mod)" build_pgx_tests
