# shellcheck shell=bash
# The private PostgreSQL of scripts/run. It has no TCP port, only a socket in a closed folder.

# start_sample_database CHECKOUT
# Sets sample_url and sample_folder. The server ends with this shell, however the shell ends.
start_sample_database() {
  local checkout=$1 programs version owner=$EUID
  programs=$(postgres_programs)
  version=$("$programs/postgres" --version | grep -oE '[0-9]+' | sed -n 1p)
  # PostgreSQL's programs complain when they cannot enter the current folder.
  local as_owner=(env --chdir=/ LC_ALL=C.UTF-8 setpriv --pdeathsig INT)

  if ((EUID == 0)); then
    # PostgreSQL refuses root, and its own account may be unable to enter the checkout.
    owner=$(id -u postgres 2>/dev/null || id -u nobody)
    as_owner+=(--reuid="$owner" --regid="$(id -g "$owner")" --clear-groups)
    install -d -m 755 /var/lib/pgkeel-sample
    sample_folder=/var/lib/pgkeel-sample/$(cksum <<<"$checkout" | cut -d' ' -f1)-$version
  else
    sample_folder=$checkout/.cache/sample-database-$version
  fi
  install -d -m 700 -o "$owner" "$sample_folder"

  local lock
  exec {lock}<"$sample_folder"
  if ! flock --nonblock "$lock"; then
    echo "Another scripts/run is using $sample_folder; stop it first." >&2
    return 1
  fi

  # Not in the checkout, because a socket's path is limited to about 100 bytes.
  sample_sockets=$(mktemp -d /tmp/pgkeel-sample-XXXXXX)
  chown "$owner" "$sample_sockets"
  # shellcheck disable=SC2034 # for the caller
  sample_url="postgresql:///sample?user=pgkeel&host=$sample_sockets"

  local data=$sample_folder/data log=$sample_folder/log
  if [[ ! -e $sample_folder/complete ]]; then
    rm -rf "$data" # an interrupted first run
    "${as_owner[@]}" "$programs/initdb" --pgdata="$data" --username=postgres --auth=trust \
      --encoding=UTF8 >/dev/null
  fi

  # A session of its own keeps Ctrl-C from it, so that it outlasts the service's shutdown.
  setsid "${as_owner[@]}" "$programs/postgres" -D "$data" -k "$sample_sockets" \
    -c listen_addresses= -c port=5432 >"$log" 2>&1 &
  sample_pid=$!
  until "$programs/pg_isready" --quiet --host="$sample_sockets" --username=postgres; do
    if ! kill -0 "$sample_pid" 2>/dev/null; then
      echo "The sample database did not start:" >&2
      cat "$log" >&2
      return 1
    fi
    sleep 0.1
  done

  if [[ ! -e $sample_folder/complete ]]; then
    "$programs/psql" --quiet --no-psqlrc --set=ON_ERROR_STOP=1 --host="$sample_sockets" \
      --username=postgres --file="$checkout/scripts/lib/sample.sql"
    touch "$sample_folder/complete"
  fi
}

stop_sample_database() {
  if [[ -n ${sample_pid-} ]] && kill -INT "$sample_pid" 2>/dev/null; then
    wait "$sample_pid" || true
  fi
  [[ -z ${sample_sockets-} ]] || rm -rf "$sample_sockets"
}
