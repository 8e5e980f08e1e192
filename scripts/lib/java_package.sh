# shellcheck shell=bash
# Builds, lints and tests the Maven artifact in client/java, and its example. Source it after tools.sh.

readonly java_checkout=$PWD java_copy=$PWD/.cache/java

maven() {
  MAVEN_OPTS="-XX:TieredStopAtLevel=1 ${MAVEN_OPTS-}" mvn --batch-mode --quiet "$@"
}

# Puts the artifact in Maven's local repository. A new copy keeps the checkout clean, and leaves
# no stub of an earlier proto/ in the jar.
install_java_package() {
  rm -rf "$java_copy"
  mkdir -p "$java_copy"
  tar --create --exclude=target -C "$java_checkout" proto client/java tests/drivers/java |
    tar --extract -C "$java_copy"
  maven --file "$java_copy/client/java" install -Dmaven.compiler.failOnWarning
}

build_java_example() {
  install_java_package
  # The second goal fetches the plug-in that will run it.
  maven compile exec:java -Dexec.skip
}

# test_java_package [MAVEN_OPTION]...
test_java_package() {
  local tests=$java_copy/tests/drivers/java version
  version=$(sed -n 's/^project(pgkeel VERSION \([0-9.]*\) .*/\1/p' CMakeLists.txt)
  buf build --exclude-source-info --as-file-descriptor-set --output "$tests/api.binpb"
  maven --file "$tests" test -Dpgkeel.root="$PWD" -Dpgkeel.version="$version" "$@"
}

check_java() {
  install_postgres
  install_packages openssl
  use_java
  use_python_tools
  [[ -x ${PGKEEL_TEST_SERVER:-build/bin/pgkeel-server} ]] || scripts/build pgkeel-server
  export PGKEEL_TEST_POSTGRES_BIN=${PGKEEL_TEST_POSTGRES_BIN:-$(postgres_programs)}
  install_java_package
  together test_java_package 'MYPYPATH=tests/system lint_python tests/drivers/java'
  PYTHONPATH=tests/system pytest --config-file tests/system/pyproject.toml tests/drivers/java
}
