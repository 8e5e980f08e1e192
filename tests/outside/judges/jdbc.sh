# shellcheck shell=bash
source scripts/lib/java_judges.sh
use_java_judges
