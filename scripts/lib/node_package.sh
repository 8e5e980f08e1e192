# shellcheck shell=bash
# Builds, lints and tests the npm package in client/node, and its example. Source it after tools.sh.

build_node_example() {
  npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error
  npm run --silent generate
  npm run --silent lint
}
