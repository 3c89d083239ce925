#!/bin/sh
# Usage: npm test [-- VITEST-ARGUMENT...]
# Installs what is missing, then runs every check, or with arguments only the tests they select.
set -eu
cd "$(dirname "$0")/.."
PATH=$PWD/node_modules/.bin:$PATH

node scripts/install-modules.mjs
# shellcheck disable=SC2046 # one word for each package
scripts/install-debs.sh $(sed 's/#.*//' test/packages.txt)

if [ $# -eq 0 ]; then
  biome check --error-on-warnings
  tsc
  find . \( -name .git -o -name .cache -o -name node_modules \) -prune -o -type f \
    -exec awk 'FNR == 1 && /^#!.*sh$/ { found = 1 } END { exit !found }' {} \; -exec shellcheck {} +
  node scripts/build.mjs
fi

set -- "$(command -v node)" node_modules/vitest/vitest.mjs run "$@"
if [ "$(id -u)" -ne 0 ]; then
  echo "Using sudo to run the tests, which create namespaces and switch users"
  set -- sudo env "PATH=$PATH" ${ACMAKE_NODE:+"ACMAKE_NODE=$ACMAKE_NODE"} "$@"
fi
exec "$@"
