#!/bin/sh
# Usage: install-debs.sh PACKAGE...
# Installs the Debian packages that are missing, as programs only: nothing they bring is started, enabled or scheduled.
set -eu
PATH=$PATH:/usr/sbin:/sbin

installed() {
  dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p'
}

if ! command -v apt-get >/dev/null; then
  echo "This is not Debian, so nothing was installed. Needed: $*" >&2
  exit 1
fi
before=$(installed)
missing=$(printf '%s\n' "$@" | grep -vxF "$before" | xargs)
[ -n "$missing" ] || exit 0

if [ "$(id -u)" -ne 0 ]; then
  echo "Using sudo to install: $missing"
  exec sudo "$0" "$@"
fi
echo "Installing with apt-get: $missing"
echo "Their services and timers stay stopped and are disabled, and their cron files are removed."

# Runs however the installation ends, and touches only packages that it added.
finish() {
  rm -f $policy
  [ ! -e $policy.saved ] || mv $policy.saved $policy
  installed | grep -vxF "$before" | xargs -r dpkg-query -L | while read -r file; do
    [ -f "$file" ] || continue
    case $file in
      /etc/cron.*/*) rm "$file" ;;
      /etc/init.d/*) update-rc.d "${file##*/}" disable || true ;;
      */systemd/system/*.service | */systemd/system/*.socket | */systemd/system/*.timer | */systemd/system/*.path)
        if command -v systemctl >/dev/null; then systemctl --quiet disable "${file##*/}" 2>/dev/null || true; fi ;;
    esac
  done
}

# Package scripts ask policy-rc.d before they start a service, and 101 means no.
policy=/usr/sbin/policy-rc.d
[ ! -e $policy ] || mv $policy $policy.saved
trap finish EXIT
trap 'exit 1' HUP INT TERM
printf '#!/bin/sh\nexit 101\n' >$policy
chmod 755 $policy

apt-get update -qq
# shellcheck disable=SC2086 # one word for each package
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends --no-remove $missing
