# shellcheck shell=bash
# Shared by every script: finds or installs a PostgreSQL, builds against it, and runs
# throw-away servers from a private copy of it.
#
#   PG         major version (default: the distribution's, 15 on Debian 12)
#   PG_CONFIG  use this installation instead
#   PROFILE    cargo profile (default: release, but dev for tests: quicker to build, with overflow checks)

set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
PROFILE=${PROFILE:-release}
VERSION=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$ROOT/agentmask.control")
# Servers do not run as root, and a checkout is often unreadable to other users.
CACHE=/var/tmp/agentmask-$(id -u)

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

as_server_user() {
  if [ "$(id -u)" = 0 ]; then
    (cd / && setpriv --reuid=nobody --regid=nogroup --clear-groups "$@")
  else
    "$@"
  fi
}

apt_update_once() {
  command -v apt-get >/dev/null || die "only Debian and Ubuntu are set up automatically; set PG_CONFIG"
  [ -n "${APT_UPDATED:-}" ] || as_root apt-get update -qq >&2 || say "apt-get update failed; going on"
  APT_UPDATED=1
}

has_package() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }

# Installs those of the named Debian packages that are missing.
need_packages() {
  local package missing=()
  for package; do has_package "$package" || missing+=("$package"); done
  [ ${#missing[@]} -gt 0 ] || return 0
  say "installing ${missing[*]}"
  apt_update_once
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    "${missing[@]}" >&2
}

need_cache() {
  [ -e "$CACHE" ] || mkdir -m 755 "$CACHE"
  if [ -L "$CACHE" ] || [ ! -O "$CACHE" ]; then die "$CACHE belongs to someone else"; fi
}

distribution_has() {
  has_package "postgresql-server-dev-$1" && return
  apt_update_once
  [ -n "$(apt-cache search --names-only "^postgresql-server-dev-$1\$")" ]
}

# conda_install NAME SPEC...: installs programs from conda-forge once, and prints their directory.
conda_install() {
  local home=$CACHE/conda$1
  shift
  if [ "$(cat "$home/specs" 2>/dev/null)" != "$*" ]; then
    command -v micromamba >/dev/null || die "$* comes from conda-forge, which needs micromamba"
    say "installing $* from conda-forge"
    rm -rf "$home"
    micromamba create --yes --quiet --prefix "$home" --override-channels --channel conda-forge "$@" >&2 ||
      die "could not install $*"
    chmod -R a+rX "$home"
    echo "$*" >"$home/specs"
  fi
  echo "$home"
}

# Sets PG and PG_CONFIG, and installs what building against them needs.
need_postgres() {
  command -v cargo >/dev/null || die "Rust is not installed; see https://rustup.rs"
  need_cache
  if command -v dpkg-query >/dev/null; then need_packages build-essential libclang-dev pkg-config; fi
  if [ -z "${PG_CONFIG:-}" ]; then
    if [ -z "${PG:-}" ]; then
      for PG in 15 17 18 16; do ! distribution_has "$PG" || break; done
    fi
    if [ ! -d "$CACHE/conda$PG" ] && distribution_has "$PG"; then
      need_packages "postgresql-$PG" "postgresql-server-dev-$PG"
      PG_CONFIG=/usr/lib/postgresql/$PG/bin/pg_config
    else
      PG_CONFIG=$(conda_install "$PG" "postgresql=$PG")/bin/pg_config
      # These servers were built with a glibc that had xlocale.h, which later ones merged into locale.h.
      [ -f "$CACHE/conda$PG/include/xlocale.h" ] || echo '#include <locale.h>' >"$CACHE/conda$PG/include/xlocale.h"
    fi
  fi
  PG_CONFIG=$(command -v "$PG_CONFIG") || die "PG_CONFIG is not a program"
  PG=$("$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
  case $PG in 15 | 16 | 17 | 18) ;; *) die "PostgreSQL $PG is not supported (15 to 18 are)" ;; esac
  if [ ! -f "$("$PG_CONFIG" --includedir-server)/postgres.h" ]; then
    need_packages "postgresql-server-dev-$PG"
  fi
  # pgrx rebuilds its bindings when this path changes, so it names a link that stays put
  # whichever copy of the installation is in use.
  mkdir -p "$TARGET/pg$PG"
  export PGRX_PG_CONFIG_PATH=$TARGET/pg$PG/pg_config
  ln -sfn "$PG_CONFIG" "$PGRX_PG_CONFIG_PATH"
}

# Runs a cargo command on the extension. The major versions share a build directory, and so
# most dependencies.
cargo_extension() {
  local command=$1
  shift
  CARGO_TARGET_DIR=$TARGET/extension cargo "$command" --manifest-path "$ROOT/Cargo.toml" --locked \
    --package agentmask --profile "$PROFILE" --no-default-features --features "pg$PG${FEATURES:+,$FEATURES}" "$@"
}

# The pg_test feature compiles the install script in.
write_test_script() {
  mkdir -p "$ROOT/target"
  "$ROOT/scripts/build-sql" native >"$ROOT/target/install.sql"
}

# Builds the library and sets LIBRARY. AGENTMASK_LIBRARY names one that is built already.
build_library() {
  LIBRARY=${AGENTMASK_LIBRARY:-$TARGET/pg$PG/libagentmask-$PROFILE.so}
  [ -z "${AGENTMASK_LIBRARY:-}" ] || return 0
  say "building agentmask $VERSION for PostgreSQL $PG"
  cargo_extension build
  cp "$TARGET/extension/${PROFILE/#dev/debug}/libagentmask.so" "$LIBRARY"
}

earlier_releases() {
  find "$ROOT/sql/released" -name 'agentmask--*.sql' -printf '%f\n' |
    sed -e 's/^agentmask--\(.*\)\.sql$/\1/' -e "/^$VERSION\$/d" | sort -V
}

# replace_file MODE SOURCE DESTINATION [WRAPPER]: a running server has the library mapped, and crashes if
# it is overwritten. So each file is written under another name and then renamed.
replace_file() {
  "${@:4}" install -m "$1" "$2" "$3.new"
  "${@:4}" mv -f "$3.new" "$3"
}

# install_files LIBDIR EXTENSIONDIR [WRAPPER]: puts the built extension into place.
install_files() {
  local libdir=$1 extdir=$2 scripts release file
  shift 2
  scripts=$(mktemp -d)
  "$ROOT/scripts/build-sql" native >"$scripts/agentmask--$VERSION.sql"
  for release in $(earlier_releases); do
    cp "$ROOT/sql/released/agentmask--$release.sql" "$scripts"
    "$ROOT/scripts/build-sql" native update >"$scripts/agentmask--$release--$VERSION.sql"
  done
  "$@" install -d "$libdir" "$extdir"
  replace_file 755 "$LIBRARY" "$libdir/agentmask.so" "$@"
  for file in "$scripts"/* "$ROOT/agentmask.control"; do
    replace_file 644 "$file" "$extdir/${file##*/}" "$@"
  done
  rm -r "$scripts"
}

clean_up() {
  local pidfile
  while IFS= read -r pidfile; do
    as_server_user "$BINDIR/pg_ctl" stop -s -m immediate -D "$(dirname "$pidfile")" || true
  done < <(find "$SCRATCH" -maxdepth 4 -name postmaster.pid)
  rm -rf "$SCRATCH"
}

# Copies the installation into SCRATCH, which is removed on exit with every server in it.
# Sets BINDIR. Nothing that an existing cluster loads is touched.
copy_postgres() {
  local flag dir
  SCRATCH=$(mktemp -d /tmp/agentmask.XXXXXX)
  chmod 755 "$SCRATCH"
  BINDIR=$SCRATCH/root$("$PG_CONFIG" --bindir)
  trap clean_up EXIT
  trap 'exit 130' INT TERM HUP
  mkdir "$SCRATCH/root"
  if [[ $PG_CONFIG == "$CACHE"/conda* ]]; then
    # These programs find their shared libraries by a relative path.
    (cd / && cp -a --parents "${PG_CONFIG%/bin/pg_config}" "$SCRATCH/root")
  else
    for flag in --bindir --pkglibdir --sharedir; do
      tar -cC / --exclude=bitcode --exclude=man --exclude='agentmask*' --dereference \
        --ignore-failed-read "$("$PG_CONFIG" "$flag" | cut -c2-)" | tar -xC "$SCRATCH/root"
    done
    for flag in --includedir-server --libdir; do
      dir=$("$PG_CONFIG" "$flag")
      mkdir -p "$(dirname "$SCRATCH/root$dir")"
      [ -e "$SCRATCH/root$dir" ] || ln -s "$dir" "$SCRATCH/root$dir"
    done
  fi
  chmod -R a+rX "$SCRATCH/root"
  mkdir -m 700 "$SCRATCH/servers"
  [ "$(id -u)" != 0 ] || chown nobody:nogroup "$SCRATCH/servers"
}

# A private copy of the installation with the freshly built extension in it.
stage() {
  need_postgres
  build_library
  copy_postgres
  install_files "$("$BINDIR/pg_config" --pkglibdir)" "$("$BINDIR/pg_config" --sharedir)/extension"
}

# init_server DIRECTORY [INITDB_FLAG...]
init_server() {
  as_server_user "$BINDIR/initdb" -D "$@" -U postgres -A trust -E UTF8 --locale=C.UTF-8 -N >/dev/null
}

# start_server [SETTING...]: starts a server on a private socket with agentmask preloaded,
# and points the PG* variables and PATH at it.
start_server() {
  local data=$SCRATCH/servers/main name
  for name in $(compgen -e | grep -E '^PG[A-Z]' | grep -v '^PGRX'); do unset "$name"; done
  init_server "$data"
  printf '%s\n' "listen_addresses = ''" "unix_socket_directories = '$data'" \
    "shared_preload_libraries = 'agentmask'" "$@" >>"$data/postgresql.conf"
  export PGHOST=$data PGUSER=postgres PGDATABASE=postgres PATH=$BINDIR:$PATH
  as_server_user "$BINDIR/pg_ctl" start -s -w -D "$data" -l "$data/server.log" ||
    { cat "$data/server.log" >&2; die "the server did not start"; }
}
