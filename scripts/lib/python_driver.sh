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

# run_dbapi_tests PATH...
run_dbapi_tests() {
  unset PYTHONDONTWRITEBYTECODE # or each of the many child processes compiles gRPC or pip again
  PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)} \
    pytest "$@"
}

test_dbapi() {
  run_dbapi_tests tests/drivers/python
}

# The files whose results depend on the database's settings, its standby or the login's rights.
test_dbapi_in_production() {
  [[ ${PGKEEL_TEST_SHAPE-} != production ]] || return 0 # test_dbapi then runs them
  PGKEEL_TEST_SHAPE=production \
    run_dbapi_tests tests/drivers/python/test_{copy,cursors,sql,subclasses,transactions,values,writes}.py
}

check_dbapi() {
  install_postgres
  install_packages openssl git haproxy locales # the last has the sources of the German locale
  use_dbapi_tools
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  together lint_dbapi 'client/python/generate --check' test_dbapi test_dbapi_in_production
}
