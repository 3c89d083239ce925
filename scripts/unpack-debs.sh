#!/bin/sh
# Unpacks each package of test/newer-packages.txt into .cache/debian/PACKAGE, unless it is there and new enough.
# It installs nothing and needs no root: apt works in a directory of its own, with the machine's Debian mirror.
# Dependencies are not fetched, so a package must run on Debian 12's libraries.
set -eu
cd "$(dirname "$0")/.."
suite=forky
cache=$PWD/.cache/debian scripts=$PWD/scripts

fail() {
  echo "unpack-debs.sh: $1" >&2
  exit 1
}

# Usage: is_recent DIRECTORY VERSION
is_recent() {
  [ -f "$1/version" ] && dpkg --compare-versions "$(cat "$1/version")" ge "$2"
}

command -v apt-get >/dev/null || fail "this is not Debian, so test/newer-packages.txt cannot be fetched"
missing=$(sed 's/#.*//' test/newer-packages.txt | while read -r package version; do
  [ -z "$package" ] || is_recent "$cache/$package" "$version" || echo "$package $version"
done)
[ -n "$missing" ] || exit 0

mkdir -p "$cache"
work=$(mktemp -d)
# The tests may run under sudo, and should leave no files of root's in the checkout.
trap 'rm -rf "$work"; [ "$(id -u)" -ne 0 ] || chown -hR --reference="$cache/../.." "${cache%/*}"' EXIT
trap 'exit 1' HUP INT TERM
cd "$work"
chmod 755 .
mkdir -p lists/partial cache debs empty
# As root, apt downloads as the user _apt.
[ "$(id -u)" -ne 0 ] || chown _apt debs

# The machine's hooks are cleared because they act on its own lists and cache.
cat >apt.conf <<END
#clear APT::Update;
#clear APT::Default-Release;
Acquire::Languages "none";
Acquire::Retries "3";
Dir::Cache "$work/cache";
Dir::State::lists "$work/lists";
Dir::State::status "/dev/null";
END

mirror=$("$scripts/debian-mirror.sh")
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >sources.list
cat >>apt.conf <<END
Dir::Etc::sourcelist "$work/sources.list";
Dir::Etc::sourceparts "$work/empty";
Dir::Etc::preferences "/dev/null";
Dir::Etc::preferencesparts "$work/empty";
END
apt-get -c apt.conf -qq --error-on=any update ||
  fail "cannot read Debian's $suite suite. If its key is unknown, upgrade the package debian-archive-keyring"

cd debs
echo "$missing" | while read -r package version; do
  echo "Unpacking $package from Debian's $suite suite into .cache/debian"
  apt-get -c ../apt.conf -qq download "$package"
  rm -rf "${cache:?}/$package"
  dpkg-deb --extract "$package"_*.deb "$cache/$package"
  # Written last, so that an interrupted unpacking is done again.
  dpkg-deb --field "$package"_*.deb Version >"$cache/$package/version"
  is_recent "$cache/$package" "$version" ||
    fail "$suite has $package $(cat "$cache/$package/version"), and the tests need $version or newer"
done
