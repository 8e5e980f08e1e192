# shellcheck shell=bash
# Installs what the scripts need, on Debian 12 and 13.

# install_packages PACKAGE...
# Installs those that are missing. With none missing it needs neither root nor the network.
install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "This is not Debian; assuming that the equivalents of these are installed: $*" >&2
    return
  fi
  local package missing=() as_root=()
  for package; do
    if [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) != installed* ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0

  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "Packages are missing. As root, run: apt-get install ${missing[*]}" >&2
      return 1
    fi
    as_root=(sudo)
  fi
  echo "Installing ${missing[*]}" >&2
  # One broken source fails the update, though the install may not need that source.
  "${as_root[@]}" apt-get -q update >&2 || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get -q -y -o DPkg::Lock::Timeout=120 install --no-install-recommends "${missing[@]}" >&2
}

install_toolchain() {
  install_packages g++ cmake ninja-build mold pkgconf \
    libgrpc++-dev protobuf-compiler protobuf-compiler-grpc libprotobuf-dev libabsl-dev \
    libpq-dev libpqxx-dev libpg-query-dev libspdlog-dev libfmt-dev libcli11-dev \
    prometheus-cpp-dev libsqlite3-dev libssl-dev libutf8proc-dev nlohmann-json3-dev \
    libyaml-cpp-dev libcurl4-openssl-dev zlib1g-dev libgtest-dev libgmock-dev librapidcheck-dev
}

# Prints the folder of the newest PostgreSQL server's programs, or fails.
postgres_programs() {
  local folder
  while read -r folder; do
    if [[ -x $folder/postgres ]]; then
      echo "$folder"
      return
    fi
  done < <(printf '%s\n' /usr/lib/postgresql/*/bin | sort -rV && pg_config --bindir 2>/dev/null)
  return 1
}

install_postgres() {
  postgres_programs >/dev/null || install_packages postgresql
}
