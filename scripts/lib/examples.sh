# shellcheck shell=bash
# Generates the stubs of client/examples, and builds and lints the examples. It works on a copy,
# so that the checkout stays clean. Source it after tools.sh.

build_go_example() {
  use_go
  ./generate
  go vet .
  go build -o example .
  gofmt main.go | diff --unified main.go -
}

build_java_example() {
  # The second goal fetches the plug-in that will run it.
  MAVEN_OPTS=-XX:TieredStopAtLevel=1 mvn --batch-mode --quiet compile exec:java -Dexec.skip
}

build_node_example() {
  npm ci --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error
  npm run --silent generate
  npm run --silent lint
}

build_python_example() {
  ./generate
  lint_python example.py
}

copy_examples() {
  rm -rf .cache/examples
  mkdir -p .cache/examples
  tar --create --exclude={.venv,gen,node_modules,target,python/pgkeel} proto client/examples |
    tar --extract -C .cache/examples
}

build_example() {
  cd ".cache/examples/client/examples/$1" || return
  "build_$1_example"
}
