#!/bin/sh
# Usage: npm run build:deb
# Writes build/acmake_VERSION_ARCHITECTURE.deb from dist/ and packaging/. Debian 12's Node is too old, so the package
# carries a copy of the one that runs this. DEBFULLNAME and DEBEMAIL name its maintainer.
set -eu
cd "$(dirname "$0")/.."
umask 022

fail() {
  echo "build-deb.sh: $1" >&2
  exit 1
}

scripts/install-debs.sh binutils dpkg-dev
node=$(node -p process.execPath)
node_version=$(node -p process.versions.node)
! ldd "$node" | grep -E 'libnode|libuv' >/dev/null ||
  fail "$node needs libraries that other hosts lack, as a distribution's Node does: use one from nodejs.org"
for node_licence in "${node%/bin/*}/share/doc/nodejs/LICENSE" "${node%/bin/*}/LICENSE" ""; do
  [ ! -f "$node_licence" ] || break
done
[ -n "$node_licence" ] || fail "the LICENSE of $node was not found: use a Node from nodejs.org, with all its files"

# Every commit is a release, so its time makes the version rise.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
version=$(node -p 'require("./package.json").version')+$(date -ud "@$SOURCE_DATE_EPOCH" +%Y%m%d.%H%M%S)
maintainer="${DEBFULLNAME:-The acmake authors} <${DEBEMAIL:-nobody@acmake.invalid}>"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
root=$work/debian/acmake
lib=$root/usr/libexec/acmake share=$root/usr/share doc=$root/usr/share/doc/acmake

# Usage: put MODE PATH <CONTENTS
put() {
  install -D -m "$1" /dev/stdin "$2"
}

mkdir -p "$lib" "$root/usr/bin"
strip --remove-section=.comment -o "$lib/node" "$node"
sed '1c#!/usr/libexec/acmake/node' dist/acmake.cjs | put 755 "$lib/acmake.cjs"
install -m 644 dist/acmake.pack "$lib"
ln -s ../libexec/acmake/acmake.cjs "$root/usr/bin/acmake"

install -D -m 644 -t "$root/usr/lib/systemd/system" packaging/systemd/*
install -D -m 755 -t "$share/acmake/hooks" hooks/*
install -D -m 644 -t "$share/acmake/schema" schema/*
gzip -9n <dist/acmake.1 | put 644 "$share/man/man1/acmake.1.gz"
node dist/acmake.cjs completion bash | put 644 "$share/bash-completion/completions/acmake"
node dist/acmake.cjs completion zsh | put 644 "$share/zsh/vendor-completions/_acmake"
put 644 "$share/lintian/overrides/acmake" <packaging/deb/lintian-overrides

install -D -m 644 -t "$doc" ./*.md
install -D -m 644 -t "$doc/docs" docs/*.md
rule=$(printf '%080d' 0 | tr 0 =)
tr -d '\r' <<END | put 644 "$doc/copyright"
$(cat LICENSE)

$rule

$(cat dist/THIRD-PARTY-NOTICES.txt)

$rule

/usr/libexec/acmake/node is Node.js $node_version.

$(cat "$node_licence")
END
gzip -9n <<END | put 644 "$doc/changelog.gz"
acmake ($version) unstable; urgency=medium

  * Built with Node.js $node_version. The changes are in the git history.

 -- $maintainer  $(date -uRd "@$SOURCE_DATE_EPOCH")
END

install -D -m 755 -t "$root/DEBIAN" packaging/deb/p*inst packaging/deb/p*rm
gzip -dc "$doc/changelog.gz" >"$work/debian/changelog"
printf 'Source: acmake\nMaintainer: %s\n\n' "$maintainer" | cat - packaging/deb/control >"$work/debian/control"
mkdir -p build
output=$PWD/build
cd "$work"
dpkg-shlibdeps --warnings=1 "$lib/node"
dpkg-gencontrol -P"$root"
(cd "$root" && find usr -type f | LC_ALL=C sort | xargs md5sum >DEBIAN/md5sums)
rm -f "$output"/acmake_*.deb
dpkg-deb --root-owner-group --build "$root" "$output"
