# shellcheck shell=bash
# Lints and tests client/python, apart from its SQLAlchemy dialect. Source it after tools.sh.

readonly dbapi_tools=${tools:?}/dbapi
readonly dbapi_pins=(tests/drivers/python/requirements.txt client/examples/python/requirements.txt)

install_dbapi_tools() {
  install_packages python3-venv ca-certificates
  python3 -m venv --clear "$dbapi_tools"
  "$dbapi_tools/bin/pip" install --quiet --disable-pip-version-check --no-compile \
    --requirement "${dbapi_pins[0]}"
}

use_dbapi_tools() {
  once dbapi-tools "$(cat "${dbapi_pins[@]}")" install_dbapi_tools
  PATH=$dbapi_tools/bin:$PATH
}

lint_dbapi() {
  local sources
  mapfile -t sources < <(find client/python/pgkeel tests/drivers/python \
    \( -name v1 -o -name sqlalchemy \) -prune -o -name '*.py' -print)
  MYPYPATH=client/python:tests/system lint_python "${sources[@]}"
}

test_dbapi() {
  unset PYTHONDONTWRITEBYTECODE # or each of the many child processes compiles gRPC or pip again
  PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)} \
    pytest tests/drivers/python
}

check_dbapi() {
  install_postgres
  install_packages openssl git
  use_dbapi_tools
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  together lint_dbapi 'client/python/generate --check' test_dbapi
}
