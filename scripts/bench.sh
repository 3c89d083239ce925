#!/bin/sh
# Usage: npm run bench [-- -t PATTERN]
# Measures acmake beside Debian's acmetool, lego and certbot. docs/performance.md has the method.
set -eu
cd "$(dirname "$0")/.."
scripts/install-debs.sh hyperfine time
exec scripts/test.sh --config test/bench/vitest.config.ts "$@"
