#!/bin/sh
# Obtains a certificate from Pebble, Let's Encrypt's test CA, on loopback and high ports. Leaves nothing running.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD

node scripts/install-modules.mjs
node scripts/build.mjs

have_tools() {
  for tool in pebble pebble-challtestsrv openssl curl; do command -v $tool >/dev/null || return 1; done
}
if ! have_tools && ! scripts/install-debs.sh pebble openssl curl; then
  cat >&2 <<'END'
The demo needs pebble, pebble-challtestsrv, openssl and curl on PATH. To get Pebble, 2.4 or newer:
  Debian, Ubuntu:  sudo apt-get install pebble
  with Go:         go install github.com/letsencrypt/pebble/v2/cmd/...@latest
END
  exit 1
fi

scratch=$(mktemp -d)
servers=
# shellcheck disable=SC2086 # one word for each process
trap 'kill $servers 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM
cd "$scratch"

read -r ca_port dns_port dns_api_port http_port <<END
$(node -e '
  const servers = [1, 2, 3, 4].map(() => net.createServer().listen(0, "127.0.0.1"));
  Promise.all(servers.map((server) => events.once(server, "listening"))).then(() => {
    console.log(servers.map((server) => server.address().port).join(" "));
    process.exit();
  });')
END
directory=https://localhost:$ca_port/dir

echo "Starting Pebble at $directory, with a DNS server that gives it 127.0.0.1 for every name"
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost \
  -keyout pebble.key -out pebble.pem 2>servers.log
# Older Pebbles read the lifetime from certificateValidityPeriod, and newer ones from a profile.
lifetime=$((90 * 86400))
cat >pebble.json <<END
{"pebble": {"listenAddress": "127.0.0.1:$ca_port", "certificate": "pebble.pem", "privateKey": "pebble.key",
            "httpPort": $http_port, "certificateValidityPeriod": $lifetime,
            "profiles": {"default": {"description": "90 days", "validityPeriod": $lifetime}}}}
END
# Pebble 2.10 renamed -dns01, and all but the oldest also listen for DNS over HTTPS unless told not to.
has_flag() {
  pebble-challtestsrv -help 2>&1 | grep -q -e "^ *$1 "
}
if has_flag -dnsserver; then set -- -dnsserver; else set -- -dns01; fi
set -- "$1" "127.0.0.1:$dns_port"
if has_flag -doh; then set -- "$@" -doh ''; fi
pebble-challtestsrv "$@" -management "127.0.0.1:$dns_api_port" \
  -http01 '' -https01 '' -tlsalpn01 '' -defaultIPv6 '' >>servers.log 2>&1 &
servers=$!
PEBBLE_VA_NOSLEEP=1 pebble -config pebble.json -dnsserver "127.0.0.1:$dns_port" >>servers.log 2>&1 &
servers="$servers $!"

export NO_PROXY='*' no_proxy='*'
tries=0
until curl -so /dev/null --cacert pebble.pem "$directory" && curl -so /dev/null "http://127.0.0.1:$dns_api_port"; do
  tries=$((tries + 1))
  [ $tries -lt 300 ] || { cat servers.log; echo "Pebble did not start" >&2; exit 1; }
  sleep 0.1
done

# A hooks directory of its own keeps the machine's hooks out of the demo.
export ACME_STATE_DIR="$scratch/state" ACME_HOOKS_DIR="$scratch/hooks"
mkdir -p state/conf hooks
cat >state/conf/target <<END
request:
  provider: $directory
  ca-bundle: $scratch/pebble.pem
  challenge:
    http-ports: [$http_port]    # Pebble validates here instead of on port 80,
    http-self-test: false  # and only Pebble can resolve the demo's names
END

acmake() {
  node "$checkout/dist/acmake.cjs" "$@"
}
show() {
  printf '\n$ %s\n' "$*"
  "$@"
}

cd state
show cat conf/target
show acmake want example.test www.example.test --email hostmaster@example.test --agree-terms
show ls -l live live/example.test/
show openssl x509 -in live/example.test/cert -noout -issuer -dates -ext subjectAltName
show acmake reconcile
printf '\nCertificates that Pebble issued over both runs: %s\n' "$(grep -c 'Issued certificate serial' ../servers.log)"
