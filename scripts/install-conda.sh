#!/bin/sh
# Installs the environments of test/conda-packages.txt from conda-forge into .cache/conda, unless they are there.
# It needs no root, and neither reads nor changes the user's own conda set-up.
set -eu
cd "$(dirname "$0")/.."
work=

fail() {
  echo "install-conda.sh: $1" >&2
  exit 1
}

# The tests may run under sudo, and should leave no files of root's in the checkout.
clean_up() {
  [ -n "$work" ] || return 0
  rm -rf "$work"
  [ "$(id -u)" -ne 0 ] || chown -hR --reference=. .cache
}
trap clean_up EXIT
trap 'exit 1' HUP INT TERM

while read -r directory packages <&3; do
  case $directory in '' | '#'*) continue ;; esac
  prefix=$(realpath -m ".cache/conda/$directory")
  [ "$(cat "$prefix/packages" 2>/dev/null)" != "$packages" ] || continue
  command -v micromamba >/dev/null ||
    fail "install micromamba, the conda package manager, and put it on PATH. The tests need it to fetch: $packages"

  # The environments share their downloads, and by hard links the libraries that they have in common.
  mkdir -p .cache
  [ -n "$work" ] || work=$(mktemp -d "$PWD/.cache/micromamba-XXXXXX")
  echo "Installing with micromamba from conda-forge into .cache/conda: $packages"
  rm -rf "$prefix"
  # micromamba keeps its downloads and a list of environments under HOME.
  # shellcheck disable=SC2086 # one word for each package
  HOME=$work XDG_CACHE_HOME=$work micromamba create --yes --quiet --no-rc --no-env --root-prefix "$work/root" \
    --prefix "$prefix" --override-channels --channel conda-forge $packages ||
    fail "cannot install $packages from conda-forge"
  # Written last, so that an interrupted installation is done again.
  echo "$packages" >"$prefix/packages"
done 3<test/conda-packages.txt
