#!/bin/sh
# Prints the Debian mirror that this machine's apt uses. It needs no root, and changes nothing.
set -eu

# Usage: find_mirror [APT-OPTION...]
find_mirror() {
  # shellcheck disable=SC2016 # apt expands it
  apt-get "$@" indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1 | grep .
}
! find_mirror || exit 0

# Only a source's lists say that it is Debian's, and container images come without them.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
chmod 755 "$work"
mkdir -p "$work/lists/partial"
# The machine's hooks are cleared because they act on its own lists and cache.
cat >"$work/apt.conf" <<END
#clear APT::Update;
Acquire::Languages "none";
Acquire::Retries "3";
Dir::Cache "$work";
Dir::State::lists "$work/lists";
END
apt-get -c "$work/apt.conf" -qq update >&2 || true
! find_mirror -c "$work/apt.conf" || exit 0
echo "debian-mirror.sh: apt has no Debian mirror among its sources, or cannot reach it" >&2
exit 1
