# shellcheck shell=bash
source scripts/lib/python_suites.sh
