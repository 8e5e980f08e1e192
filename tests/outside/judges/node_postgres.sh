# shellcheck shell=bash
# shellcheck disable=SC2154 # tools.sh sets tools

install_node_postgres() {
  install -D --mode=644 --target-directory="$tools/node-postgres" "$@"
  cd "$tools/node-postgres" || return
  npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error >/dev/null
}

use_node
once node-postgres "$(cat tests/outside/programs/node/*)" \
  install_node_postgres tests/outside/programs/node/*
