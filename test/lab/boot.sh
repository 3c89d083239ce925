#!/bin/sh
# Usage: boot.sh DIRECTORY TARGET [IMAGE]
# Boots systemd in a container that shares the lab's network and /run/lab. systemd.ts calls it, in a mount namespace
# of its own. The container's files are a throw-away layer over IMAGE, or else the lab's own /etc, /usr and /var.
set -eu
directory=$1 target=$2 image=${3-}
root=$directory/root
mkdir "$root" "$directory/upper" "$directory/work"

if [ -n "$image" ]; then
  mount -t overlay -o "lowerdir=$image,upperdir=$directory/upper,workdir=$directory/work" overlay "$root"
  cp /etc/resolv.conf /etc/hosts "$root/etc"
  # No timer may happen to fire in the middle of a test.
  mkdir "$root/etc/systemd/system/timer.d"
  printf '[Timer]\nRandomizedDelaySec=1000y\n' >"$root/etc/systemd/system/timer.d/never.conf"
else
  cp -P /bin /lib /lib64 /sbin "$root" 2>/dev/null || true
  mkdir "$root/home" "$root/root" "$root/srv"
  for dir in /etc /usr /var/cache /var/lib /var/log /var/spool /var/www; do
    mkdir -p "$root$dir"
    mount --rbind $dir "$root$dir"
  done
  ln -s /run "$root/var/run"
fi
echo lab >"$root/etc/hostname"

# systemd takes over the control group that it starts in, so it gets a new one.
mount -t cgroup2 cgroup2 /sys/fs/cgroup
group=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)
find "$group" -depth -type d -path '*/acmake-lab-*' -mmin +60 -delete 2>/dev/null || true
echo $$ >"$(mktemp -d "$group/acmake-lab-XXXXXX")/cgroup.procs"

exec systemd-nspawn --quiet --directory "$root" --machine "lab-$$" --register=no --keep-unit \
  --link-journal=no --resolv-conf=off --timezone=off --console=pipe --capability=CAP_NET_ADMIN --bind /run/lab \
  --boot -- "systemd.unit=$target"
