#!/bin/sh
# Usage: enter.sh CHECKOUT NODE COMMAND...
# Furnishes fresh namespaces as a throw-away machine, then runs COMMAND in them. pool.ts calls it.
set -eu
[ $$ -eq 1 ] || { echo "enter.sh must be process 1 of a new namespace" >&2; exit 1; }
checkout=$1 node=$2 lab=/run/lab
shift 2
umask 022

ip link set lo up
hostname lab
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /dev/shm

# Writes to the system's directories land in memory and vanish with the namespace.
for dir in /etc /usr /var/cache /var/lib /var/log /var/spool /var/www; do
  [ -d $dir ] || continue
  layer=$lab/layers$dir
  mkdir -p $layer/upper $layer/work
  mount -t overlay -o lowerdir=$dir,upperdir=$layer/upper,workdir=$layer/work overlay $dir
done

# Hide whatever ACME set-up and cron jobs the real machine has.
for dir in /etc/acme /etc/cron.d /usr/lib/acme /usr/libexec/acme /var/lib/acme /var/spool/cron; do
  mkdir -p $dir
  mount -t tmpfs -o mode=755 tmpfs $dir
done
mkdir -p /etc/acme/hooks /var/www
install -d -m 1730 -g crontab /var/spool/cron/crontabs
rm -f /etc/default/acme-reload /etc/resolv.conf /etc/hosts
echo 'nameserver 127.0.0.1' >/etc/resolv.conf
printf '127.0.0.1 localhost lab\n::1 localhost\n' >/etc/hosts
printf '[safe]\ndirectory = *\n' >>/etc/gitconfig # under sudo, the checkout is not root's

# The checkout and Node may sit in a home directory that other users cannot enter.
mkdir -p $lab/acmake $lab/bin $lab/home
mkdir -m 1777 $lab/tmp
for part in dist docs hooks schema package.json; do
  [ ! -e "$checkout/$part" ] || cp -R "$checkout/$part" $lab/acmake/
done
mkdir $lab/releases
for release in "$checkout"/.cache/releases/*; do
  [ ! -e "$release" ] || cp -R "$release" $lab/releases/
done
chmod -R a+rX $lab/acmake $lab/releases
ln -s $lab/acmake/dist/acmake.cjs $lab/bin/acmake
touch $lab/bin/node
mount --bind -o ro "$node" $lab/bin/node
mkdir $lab/lib # A Node from conda-forge looks for its libraries here.
[ ! -d "${node%/*}/../lib" ] || mount --bind -o ro "${node%/*}/../lib" $lab/lib

# The packages of test/newer-packages.txt. Their programs come before Debian 12's on PATH.
mkdir $lab/debian
mount --bind -o ro "$checkout/.cache/debian" $lab/debian
ln -s $lab/debian/*/usr/bin/* $lab/bin/

# Those of test/conda-packages.txt, which the package tests and the benchmark do without.
if [ -d "$checkout/.cache/conda" ]; then
  mkdir $lab/conda
  mount --bind -o ro "$checkout/.cache/conda" $lab/conda
fi

# No exec: this shell stays as process 1 and reaps orphans.
TMPDIR=$lab/tmp ACMAKE_LAB=1 "$@"
exit
