# shellcheck shell=bash
# Lints and tests the SQLAlchemy dialect. Source it after tools.sh, which sets $tools.
# shellcheck disable=SC2154

readonly sqlalchemy_tests=tests/drivers/sqlalchemy sqlalchemy_tools=$tools/sqlalchemy

pip_for_sqlalchemy() {
  "$sqlalchemy_tools/bin/pip" install --quiet --disable-pip-version-check --no-compile "$@"
}

install_sqlalchemy_tools() {
  install_packages python3-venv ca-certificates
  python3 -m venv --clear "$sqlalchemy_tools"
  pip_for_sqlalchemy --requirement "$sqlalchemy_tests/requirements.txt" --editable client/python
}

# install_overlay NAME PIN...
# Installs packages that only a run with $tools/NAME on its PYTHONPATH sees.
install_overlay() {
  once "$1" "${*:2}" pip_for_sqlalchemy --no-deps --upgrade --target "$tools/$1" "${@:2}"
}

use_sqlalchemy_tools() {
  install_postgres
  once sqlalchemy-tools "$(cat "$sqlalchemy_tests/requirements.txt" client/python/pyproject.toml)" \
    install_sqlalchemy_tools
  install_overlay sqlalchemy-2.0 SQLAlchemy==2.0.59
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  # The tests start Python many times. tools.sh has its bytecode kept in .cache/.
  unset PYTHONDONTWRITEBYTECODE
  export PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)}
}

# with_sqlalchemy VERSION ARGUMENT...
# Runs Python with that version of SQLAlchemy, 2.0 or 2.1.
with_sqlalchemy() {
  local path=$PWD/tests/system${PYTHONPATH:+:$PYTHONPATH}
  [[ $1 == 2.1 ]] || path=$tools/sqlalchemy-$1:$path
  PYTHONPATH=$path "$sqlalchemy_tools/bin/python" "${@:2}"
}

lint_sqlalchemy() {
  local dialect=client/python/pgkeel/sqlalchemy settings=$sqlalchemy_tests/pyproject.toml
  ruff check --quiet --no-cache --config "$settings" "$dialect" "$sqlalchemy_tests"
  ruff format --quiet --no-cache --config "$settings" --diff "$dialect" "$sqlalchemy_tests"
  MYPYPATH=tests/system mypy --config-file "$settings" --cache-dir "$tools/mypy-sqlalchemy" \
    --python-executable "$sqlalchemy_tools/bin/python" --follow-imports=silent --no-error-summary \
    "$dialect" "$sqlalchemy_tests"/*.py
}

test_sqlalchemy_application() {
  with_sqlalchemy 2.1 -m pytest "$sqlalchemy_tests"/{application,test_compare.py}
  with_sqlalchemy 2.0 -m pytest "$sqlalchemy_tests/application" -k 'not test_migrations'
}

test_sqlalchemy_suites() {
  with_sqlalchemy 2.1 "$sqlalchemy_tests/fixed_part.py" pgkeel
  with_sqlalchemy 2.0 "$sqlalchemy_tests/fixed_part.py" pgkeel_async
}

# psycopg is not installed here, which shows that the dialect does without it.
check_sqlalchemy() {
  install_packages openssl locales # the latter for PGKEEL_TEST_SHAPE=production
  use_python_tools
  use_sqlalchemy_tools
  together lint_sqlalchemy test_sqlalchemy_application test_sqlalchemy_suites
}
