#!/bin/sh
# Checks gate.pml with spin: it holds as written, and breaks without each safeguard.
# Usage: check_gate.sh SPIN MODEL COMPILER...
set -eu
spin=$1
model=$(realpath "$2")
shift 2
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
for flaw in NONE NO_ORDER NO_WAIT NO_SECOND_TRY NO_DRAIN NO_PATIENCE NO_RESTORE; do
    "$spin" "-D$flaw" -a "$model"
    "$@" -w -DSAFETY -o pan pan.c
    ./pan -w18 -n >output
    if [ "$flaw" = NONE ]; then
        # A search that was cut short finds no errors either.
        grep -q 'errors: 0$' output && ! grep -Eq 'too small|not completed' output &&
            grep 'states, stored' output && continue
    else
        grep 'pan:1: assertion violated' output && continue
    fi
    echo "Unexpected with the flaw $flaw:"
    cat output
    exit 1
done
