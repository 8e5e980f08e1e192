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
