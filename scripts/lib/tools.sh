# shellcheck shell=bash
# Installs the pinned tools of scripts/tools/ into .cache/, and puts them on the PATH.
# Source it from the top of the checkout, after packages.sh.

tools=$(realpath -m .cache/tools) # checkouts may share it by a link
readonly tools python_settings=$PWD/tests/system/pyproject.toml
readonly python_pins=(scripts/tools/requirements.txt client/examples/python/requirements.txt)
export PYTHONPYCACHEPREFIX=$tools/bytecode

# together COMMAND...
# Runs the commands, each one string, at the same time, and fails if any does.
together() {
  local command pid pids=() status=0
  for command; do
    eval "$command" &
    pids+=($!)
  done
  for pid in "${pids[@]}"; do wait "$pid" || status=1; done
  return "$status"
}

# once NAME PINS COMMAND...
# Runs the command, in a subshell, unless it has succeeded with these pins, in this folder.
once() (
  local stamp=$tools/$1.done pins
  pins=$(cksum <<<"$tools $2")
  mkdir -p "$tools"
  exec 9>"$tools/$1.lock"
  flock 9
  if [[ -e $stamp && $(<"$stamp") == "$pins" ]]; then return; fi
  echo "Installing $1" >&2
  rm -f "$stamp"
  "${@:3}"
  echo "$pins" >"$stamp"
)

# require_version NAME FOUND LEAST ADVICE
require_version() {
  if [[ -z $2 ]] || ! printf '%s\n' "$3" "$2" | sort --check=quiet --version-sort; then
    echo "This step needs $1 $3 or later on the PATH, and found ${2:-none}. $4" >&2
    return 1
  fi
}

install_python_tools() {
  install_packages python3-venv ca-certificates
  python3 -m venv --clear "$tools/python"
  "$tools/python/bin/pip" install --quiet --disable-pip-version-check --no-compile \
    "${python_pins[@]/#/--requirement=}"
}

use_python_tools() {
  once python-tools "$(cat "${python_pins[@]}")" install_python_tools
  PATH=$tools/python/bin:$PATH
}

# unpack_libpq FOLDER PACKAGE
unpack_libpq() {
  require_version micromamba "$(micromamba --version 2>/dev/null)" 2 \
    "Debian 12 lacks it; install one from the Mamba project."
  rm -rf "$1"
  micromamba create --quiet --yes --root-prefix "$1.downloads" --prefix "$1" \
    --override-channels --channel conda-forge "$2"
  rm -rf "$1.downloads"
}

install_newer_libpq() {
  local package=libpq=18.6
  once newer-libpq "$package" unpack_libpq "$tools/newer-libpq" "$package"
}

# Has the tests run the built server on the newest libpq, which Debian lacks.
use_newer_libpq() {
  local folder=$tools/newer-libpq server=$PWD/build/bin/pgkeel-server
  install_newer_libpq
  [[ $(LD_LIBRARY_PATH=$folder/lib ldd "$server") == *"$folder/lib/libpq.so"* ]] || {
    echo "$server does not load the libpq in $folder/lib." >&2
    return 1
  }
  export PGKEEL_TEST_SERVER=$folder/pgkeel-server
  printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' "$folder/lib" "$server" \
    >"$PGKEEL_TEST_SERVER"
  chmod +x "$PGKEEL_TEST_SERVER"
}

# lint_python PATH...
lint_python() {
  ruff check --quiet --no-cache --config "$python_settings" "$@"
  ruff format --quiet --no-cache --config "$python_settings" --diff "$@"
  mypy --config-file "$python_settings" --cache-dir "$tools/mypy" --follow-imports=silent \
    --no-error-summary "$@"
}

# run_checks FILE...
# Runs those files of tests/system, which start their own PostgreSQL.
run_checks() {
  PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)} \
    pytest "${@/#/tests/system/}"
}

# Call it in the folder of a go.mod, which may make Go fetch a newer version of itself.
use_go() {
  local found
  found=$(go env GOVERSION 2>/dev/null) || true
  require_version Go "${found#go}" "$(sed -n 's/^go //p' go.mod)" \
    "Debian 12's golang-go is too old; install one from the Go project."
  # Unoptimised, which takes much less time to compile. With the same flags, the tools and the
  # example share what is compiled.
  export CGO_ENABLED=0 GOGC=400
  export GOFLAGS="${GOFLAGS-} -buildvcs=false '-gcflags=all=-N -l -dwarf=false' -ldflags=-s"
}

# use_go_tool PACKAGE
use_go_tool() {
  once "${1##*/}" "$(<scripts/tools/go.mod)" build_go_tool "$1"
  PATH=$tools/bin:$PATH
}

build_go_tool() {
  cd scripts/tools || return
  use_go
  go build -o "$tools/bin/" "$1"
}

use_node() {
  require_version Node.js "$(node --version 2>/dev/null | tr -d v)" 20 \
    "Debian 12's nodejs is too old; install one, with npm, from the Node.js project."
}

use_java() {
  command -v javac >/dev/null || install_packages default-jdk-headless
  command -v mvn >/dev/null || install_packages maven
}

# Unpacked rather than installed, because the package would start a service.
unpack_prometheus() {
  local folder=$tools/prometheus packages=(prometheus) package
  rm -rf "$folder"
  mkdir -p "$folder/lists/partial"
  # Package lists of its own need no root.
  local options=(-qq -o "Dir::State::Lists=$folder/lists" -o "Dir::Cache=$folder"
    -o "APT::Sandbox::User=$(id -un)")
  apt-get "${options[@]}" update || true # one broken source fails it
  # Debian 13 has promtool in a package of its own.
  if [[ $(apt-cache "${options[@]}" depends prometheus) == *promtool* ]]; then packages+=(promtool); fi
  env --chdir="$folder" apt-get "${options[@]}" download "${packages[@]}"
  for package in "$folder"/*.deb; do dpkg-deb --extract "$package" "$folder"; done
  rm -rf "$folder/lists" "$folder"/*.{deb,bin}
}

use_prometheus() {
  once prometheus "$(</etc/debian_version)" unpack_prometheus
  PATH=$tools/prometheus/usr/bin:$PATH
}
