# shellcheck shell=bash
# The Python of SQLAlchemy's, Alembic's and Django's suites. It has stock drivers, and none of ours.
# shellcheck disable=SC2154

pip_for_suites() {
  "$tools/python-suites/bin/pip" --quiet --disable-pip-version-check "$@"
}

install_python_suites() {
  install_packages python3-venv ca-certificates
  python3 -m venv --clear "$tools/python-suites"
  pip_for_suites install --no-compile --requirement tests/outside/python_suites/requirements.txt
}

once python-suites "$(cat tests/{outside/python_suites,drivers/sqlalchemy}/requirements.txt)" \
  install_python_suites
