# shellcheck shell=bash
# Shared by the scripts: `need` notes what is missing, and `install_missing` gets it. Source it from the project's root.

missing_names=()
missing_packages=()

say() {
    printf '%s\n' "$*" >&2
}

die() {
    say "error: $*"
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

# Usage: need NAME 'DEBIAN PACKAGES' COMMAND...
# NAME is missing unless COMMAND succeeds.
need() {
    local name=$1 packages
    read -ra packages <<<"$2"
    shift 2
    if ! "$@" >/dev/null 2>&1; then
        missing_names+=("$name")
        missing_packages+=("${packages[@]}")
    fi
}

# Looks where crates/cluster does.
has_postgres() {
    if [[ -n ${PG_BIN:-} ]]; then
        # A wrong PG_BIN is reported when the server starts. Installing another server would not mend it.
        return
    fi
    local directory
    for directory in "$(pg_config --bindir 2>/dev/null)" /usr/lib/postgresql/*/bin /usr/pgsql-*/bin \
        /opt/homebrew/opt/postgresql@*/bin /usr/local/opt/postgresql@*/bin /usr/local/pgsql/bin \
        /Applications/Postgres.app/Contents/Versions/*/bin; do
        if [[ -x $directory/initdb && -x $directory/postgres ]]; then
            return
        fi
    done
    has initdb && has postgres
}

has_rust() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "1\.\([0-9]*\).*/\1/p' Cargo.toml)
    found=$(cargo --version 2>/dev/null | sed -n 's/^cargo 1\.\([0-9]*\).*/\1/p')
    ((${found:-0} >= wanted))
}

# What it takes to build pglarder and to start a server for it.
need_basics() {
    # Debian keeps pgbouncer in sbin, which is not on an ordinary user's PATH.
    PATH=$PATH:/usr/sbin
    if ! has_rust; then
        PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    fi
    need 'PostgreSQL 14 or later, server and client' 'postgresql postgresql-client' has_postgres
    need 'a C compiler' 'gcc libc6-dev' has cc
    if ! has_rust && ! has rustup; then
        need curl 'curl ca-certificates' has curl
    fi
}

install_missing() {
    if ((${#missing_names[@]} > 0)); then
        install_packages
    fi
    if ! has_rust; then
        install_rust
    fi
}

install_packages() {
    if ! has apt-get; then
        say 'Install these, then run this script again:'
        printf '  - %s\n' "${missing_names[@]}" >&2
        has_rust || say '  - a current Rust (https://rustup.rs)'
        exit 1
    fi
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get --quiet --option DPkg::Lock::Timeout=300)
    if ((EUID != 0)); then
        has sudo || die "there is no sudo. As root, run: apt-get install ${missing_packages[*]}"
        apt=(sudo "${apt[@]}")
    fi
    say "Installing ${missing_packages[*]}"
    say "Where these packages start services of their own, you may stop them: pglarder's scripts use none."
    "${apt[@]}" update >&2
    "${apt[@]}" install --yes --no-install-recommends "${missing_packages[@]}" >&2
}

install_rust() {
    has rustup || has apt-get || die 'install a current Rust (https://rustup.rs), then run this script again'
    say 'Installing the stable Rust toolchain with rustup'
    if has rustup; then
        rustup toolchain install stable --profile default >&2
    else
        curl --proto '=https' --tlsv1.2 --fail --silent --show-error https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --default-toolchain stable >&2
    fi
    # For this run only: the user's default toolchain stays as it is.
    export RUSTUP_TOOLCHAIN=stable
    hash -r
    has_rust || die "$(command -v cargo) is still too old: put rustup's cargo ahead of it on the PATH"
}

target_directory() {
    cargo metadata --format-version 1 --no-deps | sed 's/.*"target_directory":"\([^"]*\)".*/\1/'
}
