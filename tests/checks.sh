# shellcheck shell=bash
# Sourced by the scripts whose checks are shell functions. Their argument is the libraries' folder.
set -euo pipefail
lib=$(realpath "$1")
here=$(realpath "$(dirname "$0")")
# shellcheck disable=SC2034
preload=$lib/libparkline_preload.so
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# compile SOURCE ARGUMENTS...: the source is relative to the script.
compile() {
    local compiler=${CC:-cc}
    [[ $1 == *.cc ]] && compiler=${CXX:-c++}
    "$compiler" -O1 -g -Wall -Wextra -Werror -D_GNU_SOURCE -pthread -I"$here/../c" \
        -I"$here/../../include" "$here/$1" "${@:2}"
}

# run_checks FUNCTION...: runs those whose names match $ONLY, and counts.
run_checks() {
    local check status passed=0 failed=0
    for check in "$@"; do
        [[ $check =~ ${ONLY:-} ]] || continue
        # Outside a condition, so that -e holds within the check.
        set +e
        (
            set -e
            "$check"
        )
        status=$?
        set -e
        if ((status == 0)); then
            echo "ok    $check" && passed=$((passed + 1))
        else
            echo "FAIL  $check" && failed=$((failed + 1))
        fi
    done
    echo "$passed passed, $failed failed"
    ((failed == 0 && passed > 0))
}
