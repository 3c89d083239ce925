#!/bin/sh
# Usage: install.sh CHECKOUT
# Installs acmake into the current directory in each way that docs/installing.md gives, from the files as they are now.
set -eu
here=$PWD
export npm_config_audit=false npm_config_fund=false npm_config_prefer_offline=true

mkdir source
git -C "$1" -c safe.directory="$1" ls-files -z --cached --others --exclude-standard |
  tar -C "$1" --null --ignore-failed-read -T - -c | tar -C source --no-same-owner -x
cd source
git init -q
git add -A
git -c user.name=test -c user.email=test@example.test commit -qm "The working tree"
npm install --global --install-links --prefix "$here/from-git" "git+file://$PWD"

npm pack --pack-destination "$here"
npm run build:executable -- "$here/executable/acmake"
# With the usual compression this would take a minute, and lintian objects to none.
DPKG_DEB_COMPRESSOR_TYPE=gzip DPKG_DEB_COMPRESSOR_LEVEL=1 npm run build:deb
mv build/acmake_*.deb "$here/acmake.deb"
cd "$here"
rm -rf source
npm install --global --prefix "$here/from-tarball" ./acmake-*.tgz
npm install --prefix "$here/program" ./acmake-*.tgz
"$1/test/package/image.sh"
