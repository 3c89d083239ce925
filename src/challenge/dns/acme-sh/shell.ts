// The shell text that loads acme.sh and one DNS script, and calls a function. Nothing that varies is ever part of it.
//
// A command's arguments can be read by every user, and three of acme.sh's helpers put secrets there. Once acme.sh is
// loaded, functions of the same names take their place. They put no secret in any argument but a builtin's.

/** acme.sh gives curl its headers, body and URL as arguments. Here curl reads them from a pipe and a private file. */
const CURL = `acmake_option() {
  printf '%s "' "$1"
  printf '%s\\n' "$2" | LC_ALL=C sed 's/[\\\\"]/\\\\&/g; $!s/$/\\\\n/' | tr -d '\\n'
  printf '"\\n'
}
command -v curl >/dev/null && curl() (
  case " $* " in *" --dump-header $HTTP_HEADER "*) ;; *) exec curl "$@" ;; esac
  options= left=$#
  while [ $left -gt 1 ]; do
    case $1 in
    -H)
      [ -z "$2" ] || options=$options$(acmake_option "$1" "$2")$acmake_newline
      printf 'sent:%s\\n' "$2" >&9
      shift
      left=$((left - 1))
      ;;
    --data)
      printf %s "$2" >"$LE_TEMP_DIR/body" || exit
      set -- "$@" --data-binary "@$LE_TEMP_DIR/body"
      shift
      left=$((left - 1))
      ;;
    *) set -- "$@" "$1" ;;
    esac
    shift
    left=$((left - 1))
  done
  options=$options$(acmake_option --url "$1")
  shift
  printf '%s\\n' "$options" | command curl "$@" --config -
)`;

/** openssl takes an HMAC's key only as an argument. RFC 2104 makes one of two plain hashes, with blocks of 64 bytes. */
const HMAC = `acmake_digest() { "$ACME_OPENSSL_BIN" dgst "-$@"; }
acmake_hex() { acmake_digest "$1" | sed 's/.*= *//'; }
acmake_pad() (
  rest=$1 left=64
  while [ $left -gt 0 ]; do
    byte=$((0x0\${rest%"\${rest#??}"} ^ $2)) rest=\${rest#??} left=$((left - 1))
    printf "\\\\$((byte / 64))$((byte / 8 % 8))$((byte % 8))"
  done
)
_hmac() (
  key=$(printf %s "$2" | tr -cd 0-9A-Fa-f)
  case $1:$key in sha1:?* | sha256:?*) ;; *) _err "cannot make an HMAC with $1 and that key"; exit 1 ;; esac
  [ \${#key} -le 128 ] || key=$(printf %s "$key" | _h2b | acmake_hex "$1")
  { acmake_pad "$key" 92; { acmake_pad "$key" 54; cat; } | acmake_digest "$1" -binary; } |
    if [ "$3" ]; then acmake_hex "$1"; else acmake_digest "$1" -binary; fi
)`;

/**
 * acme.sh replaces a saved value through sed's arguments, and saves one with a quote in it so that reading it back runs
 * the rest. Its reader takes the last line for a name, and knows base64.
 */
const SAVE = `_save_conf() {
  case $3 in
  *\\'* | *"$acmake_newline"*) set -- "$1" "$2" "$B64CONF_START$(printf %s "$3" | _base64)$B64CONF_END" ;;
  esac
  printf "%s='%s'\\n" "$2" "$3" >>"$1"
}`;

/**
 * Starts in a private directory, and removes it at the end even if acmake has been killed. $0 is acme.sh, $1 the
 * script, $2 its dns_SERVICE, and the rest the call. All that the script prints goes to stderr. stdout is for acmake: a
 * line for each header that was sent, each value that was saved, and the last HTTP status.
 *
 * acme.sh ends by running its arguments, so it is given one that does nothing.
 */
export const SHELL_TEXT = `exec 9>&1 >&2
umask 077
echo $$ >pid
trap 'grep "" account.conf domain.conf >&9; grep ^HTTP/ http.header >&9; cd /; rm -rf "$LE_CONFIG_HOME"' EXIT
trap exit HUP INT TERM
printf %s "$ACMAKE_ACCOUNT_CONF" >account.conf && printf %s "$ACMAKE_DOMAIN_CONF" >domain.conf && : >http.header || exit
unset ACMAKE_ACCOUNT_CONF ACMAKE_DOMAIN_CONF
acmake_newline='
'
acmake_load() { . "$1"; }
acmake_start() { set -- :; . "$acmake_program"; }
acmake_program=$0
(
acmake_start
: "\${USER_AGENT:=$DEFAULT_USER_AGENT}" "\${ACME_OPENSSL_BIN:=openssl}"
${CURL}
${HMAC}
${SAVE}
acmake_load "$1"
for acmake_function in "$2_add" "$2_rm"; do
  command -v "$acmake_function" >/dev/null || { echo "$1 does not define $acmake_function"; exit 127; }
done
shift 2
"$@"
)`;
