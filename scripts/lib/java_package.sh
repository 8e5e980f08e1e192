# shellcheck shell=bash
# Builds, lints and tests the Maven artifact in client/java, and its example. Source it after tools.sh.

build_java_example() {
  # The second goal fetches the plug-in that will run it.
  MAVEN_OPTS=-XX:TieredStopAtLevel=1 mvn --batch-mode --quiet compile exec:java -Dexec.skip
}
