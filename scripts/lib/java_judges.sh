# shellcheck shell=bash
# Builds tests/outside/programs/java. Source it after tools.sh.
# shellcheck disable=SC2154 # tools.sh sets tools

build_java_judges() {
  rm -rf "$tools/java-judges"
  cp --recursive tests/outside/programs/java "$tools/java-judges"
  cd "$tools/java-judges" || return
  MAVEN_OPTS=-XX:TieredStopAtLevel=1 mvn --batch-mode --quiet dependency:copy-dependencies \
    -DoutputDirectory=libraries
  javac -Xlint:all,-classfile -Werror -encoding UTF-8 --class-path 'libraries/*' -d classes ./*.java
}

use_java_judges() {
  use_java
  once java-judges "$(cat tests/outside/programs/java/*)" build_java_judges
}
