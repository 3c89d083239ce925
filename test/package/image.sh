#!/bin/sh
# Writes .cache/debian-12.tar, unless it is there: a clean Debian 12 with a web server, two ACME clients and no Node.
set -eu
cd "$(dirname "$0")/../.."
image=.cache/debian-12.tar
[ ! -f $image ] || exit 0

mkdir -p .cache
mmdebstrap --quiet --variant=apt --format=tar --aptopt='Acquire::Retries "3"' \
  --include=systemd-sysv,ca-certificates,nginx,acmetool,certbot bookworm $image.part "$(scripts/debian-mirror.sh)"
# The tests may run under sudo, and should leave no files of root's in the checkout.
chown --reference=. .cache $image.part
mv $image.part $image
