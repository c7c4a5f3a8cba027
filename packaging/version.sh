#!/bin/sh
# version.sh number | commit | text | package
#
#   number   the release, as include/ebbmalloc.h gives it
#   commit   that of this checkout, or EBB_COMMIT for a copy of one; nothing for an archive
#   text     both, for --version
#   package  both, so that apt takes a later commit for a later version
set -eu
root=$(dirname "$0")/..

number() {
    sed -n 's/^#define EBB_VERSION_\(MAJOR\|MINOR\|PATCH\) //p' "$root/include/ebbmalloc.h" |
        paste -s -d .
}

# Without a .git of its own, git would answer for the project that holds this copy.
ask_git() {
    [ ! -e "$root/.git" ] || TZ=UTC git -C "$root" "$@" 2>/dev/null || true
}

commit=${EBB_COMMIT:-$(ask_git describe --always --abbrev=10 --exclude='*' --dirty=.dirty)}
case $1 in
number) number ;;
commit) echo "$commit" ;;
text) echo "$(number)${commit:+ ($commit)}" ;;
package)
    time=$(ask_git log -1 --no-show-signature --format=%cd --date=format-local:%Y%m%d%H%M%S)
    echo "$(number)${commit:++git$time.$commit}"
    ;;
esac
