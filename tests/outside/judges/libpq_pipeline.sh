# shellcheck shell=bash
use_postgres_tests
