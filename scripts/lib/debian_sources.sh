# shellcheck shell=bash
# Builds PostgreSQL's own tests, and PgBouncer, from Debian's sources. Source it after tools.sh.
# shellcheck disable=SC2154 # tools.sh sets tools

# private_apt FOLDER ARGUMENT...
# Runs apt-get in the folder, with the sources in FOLDER/sources. It needs no root.
private_apt() {
  mkdir -p "$1/lists/partial"
  env --chdir="$1" apt-get -qq -o "Dir::State::Lists=$1/lists" -o "Dir::Cache=$1" \
    -o "Dir::Etc::SourceParts=$1/sources" -o Dir::Etc::SourceList=/dev/null \
    -o Acquire::Retries=3 -o Acquire::Languages=none -o "APT::Sandbox::User=$(id -un)" "${@:2}" \
    >/dev/null
}

# Writes the system's sources to FOLDER/sources, with source packages turned on.
add_source_packages() {
  local file
  mkdir -p "$1/sources"
  for file in /etc/apt/sources.list /etc/apt/sources.list.d/*.{list,sources}; do
    [[ -e $file ]] || continue
    sed -E 's/^Types:.*/Types: deb deb-src/; /^deb /{p; s/^deb/deb-src/}' "$file" \
      >"$1/sources/${file##*/}"
  done
}

# build_postgres_tests MAJOR VERSION
build_postgres_tests() {
  local folder=$tools/postgres-tests major=$1 version="=$2"
  local work=$folder/work
  install_packages gcc libc6-dev libpq-dev lbzip2
  rm -rf "$folder"
  add_source_packages "$work"
  private_apt "$work" update 2>/dev/null || true # one broken source fails it
  # The archive drops a version that has been superseded. The newest one's tests mostly serve.
  private_apt "$work" source --print-uris "postgresql-$major$version" || version=
  private_apt "$work" source --download-only "postgresql-$major$version"
  # Unpacked rather than installed, because it depends on all of LLVM.
  private_apt "$work" download "postgresql-server-dev-$major$version"
  dpkg-deb --extract "$work"/*.deb "$work"
  tar --extract --file "$work"/*.orig.tar.bz2 --use-compress-program=lbzip2 --no-same-owner \
    -C "$folder" --wildcards --transform='s,.*/\(regress\|libpq_pipeline\)/,\1/,' \
    '*/src/test/regress/*' '*/src/test/modules/libpq_pipeline/*'

  local compile=(gcc -w -D_GNU_SOURCE "-I$work/usr/include/postgresql/$major/server"
    -I/usr/include/postgresql)
  "${compile[@]}" -shared -fPIC -o "$folder/regress/regress.so" "$folder/regress/regress.c"
  "${compile[@]}" -o "$folder/libpq_pipeline/libpq_pipeline" "$folder"/libpq_pipeline/*.c \
    "-L$work/usr/lib/postgresql/$major/lib" "-L/usr/lib/postgresql/$major/lib" \
    -lpgcommon -lpgport -lpq -lm
  rm -rf "$work"
}

use_postgres_tests() {
  local major version
  major=$("$PGKEEL_TEST_POSTGRES_BIN/postgres" --version | grep -oE '[0-9]+' | sed -n 1p)
  version=$(dpkg-query --show --showformat='${source:Version}' "postgresql-$major")
  once postgres-tests "$version" build_postgres_tests "$major" "$version"
}

# Debian 13's, because Debian 12's cannot carry prepared statements.
build_pgbouncer() {
  local work=$tools/pgbouncer.work mirror
  install_packages gcc libc6-dev make pkgconf libevent-dev libssl-dev debian-archive-keyring
  # shellcheck disable=SC2016 # apt expands it
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  rm -rf "$work"
  mkdir -p "$work/sources"
  echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" \
    >"$work/sources/trixie.list"
  private_apt "$work" update
  private_apt "$work" source --download-only pgbouncer
  cd "$work" || return
  tar --extract --file pgbouncer_*.orig.tar.gz --strip-components=1 --no-same-owner
  ./configure --quiet CFLAGS=-O2 >/dev/null
  make --silent pgbouncer >/dev/null
  install -D pgbouncer "$tools/bin/pgbouncer"
  rm -rf "$work"
}

use_pgbouncer() {
  [[ -z ${PGKEEL_TEST_PGBOUNCER-} ]] || return 0
  once pgbouncer "trixie -O2" build_pgbouncer
  export PGKEEL_TEST_PGBOUNCER=$tools/bin/pgbouncer
}
