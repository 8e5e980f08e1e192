# shellcheck shell=bash
# Builds, lints and tests the npm package in client/node, and its example. It works on a copy, so
# that the checkout stays clean. Source it from the top of the checkout, after tools.sh.

readonly node_checkout=$PWD node_copy=$PWD/.cache/node

quiet_npm() {
  export npm_config_{audit,fund,update_notifier}=false npm_config_prefer_offline=true
  export npm_config_loglevel=error
}

# copy_node_sources FOLDER PATH...
copy_node_sources() {
  mkdir -p "$1"
  tar --create -C "$node_checkout" --exclude={node_modules,dist,'*.tgz'} "${@:2}" | tar --extract -C "$1"
}

# Call it in a copy of client/examples/node. These are the commands of docs/clients.md.
build_node_example() {
  quiet_npm
  copy_node_sources ../../.. client/node
  npm --prefix ../../node ci
  npm install
  npm run --silent lint
}

# The tests get the package as a user does, from its archive.
build_node_package() {
  rm -rf "$node_copy"
  copy_node_sources "$node_copy" proto client/node client/examples/node tests/drivers/node
  cd "$node_copy" || return
  together 'npm --prefix '{client/node,tests/drivers/node}' ci --ignore-scripts >/dev/null'
  (cd client/node && npm pack >/dev/null)
  npm --prefix tests/drivers/node install --no-save --ignore-scripts ./client/node/pgkeel-*.tgz >/dev/null
  client/node/node_modules/.bin/tsc --project tests/drivers/node
}

compare_node_stubs() {
  "$node_copy/client/node/generate" "$node_copy/stubs"
  diff --recursive --brief client/node/src/gen "$node_copy/stubs" || {
    echo "The npm package's stubs do not match proto/. Run client/node/generate." >&2
    return 1
  }
}

lint_node() {
  use_python_tools
  MYPYPATH=tests/system lint_python tests/drivers/node/rig.py
  cd "$node_copy" || return
  local sources=(client/node/src/*.ts client/examples/node/*.js tests/drivers/node/*.ts)
  PATH=$PWD/tests/drivers/node/node_modules/.bin:$PATH
  oxlint --config tests/drivers/node/.oxlintrc.json --type-aware --deny-warnings "${sources[@]}"
  prettier --print-width 120 --log-level warn --check "${sources[@]}"
}

# The tests mostly wait, so more files run at a time than there are cores.
test_node() {
  PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)} \
    node --test --test-concurrency=4 --test-timeout=600000 --test-reporter=spec \
    "$node_copy"/tests/drivers/node/dist/*.test.js
}

check_node() {
  use_node
  install_postgres
  # The production shape needs the sources of its locale.
  install_packages openssl protobuf-compiler libprotobuf-dev python3 locales
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  quiet_npm
  (build_node_package)
  together compare_node_stubs lint_node test_node
}
