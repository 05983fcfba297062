# shellcheck shell=bash
# Sourced by the scripts that take Debian's packages for another release or architecture.

# The address of Debian's main archive, as this machine's apt has it.
debian_archive() {
    local archive
    # shellcheck disable=SC2016 # apt expands it.
    archive=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | sed -n 1p)
    [[ -n $archive ]] || { echo "apt knows no Debian archive: run apt-get update" >&2 && return 1; }
    echo "$archive"
}

# private_apt FOLDER: fetches the lists of amd64 and arm64 packages into FOLDER, and sets `opts` to
# the options that make apt use them. dpkg's architectures and apt's own lists stay as they are.
private_apt() {
    mkdir -p "$1"/{lists/partial,cache/archives/partial}
    opts=(-o "Dir::State::Lists=$1/lists" -o "Dir::Cache=$1/cache"
          -o APT::Architectures::=amd64 -o APT::Architectures::=arm64
          -o Acquire::Languages=none -o Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false)
    apt-get "${opts[@]}" update -qq --error-on=any
}

# first_dep PACKAGE REGEX: names that carry a version are looked up, not hard-coded.
first_dep() {
    apt-cache "${opts[@]}" depends "$1" | sed -nE "s/^ *Depends: ($2)\$/\1/p" | sed -n 1p
}
