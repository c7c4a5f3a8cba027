# shellcheck shell=bash
# Sourced by the tools that need Debian packages. Everything it prints goes to standard error.

# What it takes to build the libraries and the commands.
# shellcheck disable=SC2034  # read by the scripts that source this one
build_packages=(gcc libc6-dev liburcu-dev meson ninja-build pkgconf libdw-dev libiberty-dev
    libjansson-dev libmicrohttpd-dev libprotobuf-c-dev protobuf-c-compiler zlib1g-dev)

# shellcheck disable=SC2034
musl_packages=(bzip2 linux-libc-dev musl-tools xz-utils)

# Runs as root. Debian starts a server when it installs one, and again at every boot; the tests
# start their own, so neither may happen.
install_without_services() {
    set -euo pipefail
    local policy=/usr/sbin/policy-rc.d package
    if [[ ! -e $policy ]]; then
        # shellcheck disable=SC2064  # expanded now: the variable is gone when the trap runs
        trap "rm -f $policy" EXIT
        printf '#!/bin/sh\nexit 101\n' >"$policy"
        chmod +x "$policy"
    fi
    export DEBIAN_FRONTEND=noninteractive
    apt-get -qq update
    apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "$@"
    for package in "$@"; do
        if [[ -e /etc/init.d/$package ]]; then
            update-rc.d "$package" disable
        fi
    done
}

# need_packages PACKAGE...: installs those that are missing, or lists them and fails.
need_packages() {
    local package missing=() as_root=()
    if ! command -v dpkg-query >/dev/null; then
        echo "Not a Debian system; assuming that it has the equivalents of: $*" >&2
        return
    fi
    for package in "$@"; do
        # shellcheck disable=SC2016  # dpkg-query's own syntax
        if [[ $(dpkg-query -Wf '${db:Status-Status} ' "$package" 2>/dev/null) != installed* ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]} > 0)) || return 0

    ((EUID == 0)) || as_root=(sudo -n)
    if [[ -n ${EBB_NO_INSTALL:-} ]] || ! "${as_root[@]}" true 2>/dev/null; then
        echo "Some Debian packages are missing. Install them with:" >&2
        echo "  sudo apt-get install --no-install-recommends ${missing[*]}" >&2
        return 1
    fi
    echo "Installing Debian packages: ${missing[*]}" >&2
    "${as_root[@]}" bash -c "$(declare -f install_without_services); install_without_services \"\$@\"" \
        install "${missing[@]}" >&2 </dev/null
}
