# shellcheck shell=bash
# Sourced by the tools that need Debian packages. Everything it prints goes to standard error.

# What it takes to build the libraries, and from the second line on ebb-ctl.
# shellcheck disable=SC2034  # read by the scripts that source this one
build_packages=(gcc libc6-dev liburcu-dev meson ninja-build pkgconf
    libdw-dev libiberty-dev libjansson-dev libmicrohttpd-dev libprotobuf-c-dev protobuf-c-compiler
    zlib1g-dev)

# shellcheck disable=SC2034
musl_packages=(bzip2 linux-libc-dev musl-tools xz-utils)

# Runs as root. Debian starts a server when it installs one, and again at every boot; the tests
# start their own, so neither may happen.
install_without_services() {
    set -euo pipefail
    local policy=/usr/sbin/policy-rc.d service
    if [[ ! -e $policy ]]; then
        # shellcheck disable=SC2064  # expanded now: the variable is gone when the trap runs
        trap "rm -f $policy" EXIT
        printf '#!/bin/sh\nexit 101\n' >"$policy"
        chmod +x "$policy"
    fi
    export DEBIAN_FRONTEND=noninteractive
    apt-get -qq update
    apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "$@"
    # A service need not have its package's name: openssh-server's is ssh.
    for service in $(dpkg-query --listfiles "$@" | sed -n 's|^/etc/init\.d/||p'); do
        update-rc.d "$service" disable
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
