# shellcheck shell=bash
install_packages libpq5
install_newer_libpq
