// Hints for a command or a flag that acmake does not have: mostly those of certbot, acme.sh, lego and dehydrated.
import { abridge } from "../base/text.ts";
import { didYouMean } from "./arguments.ts";
import { type Command, parameters } from "./command.ts";
import { type Flags, GLOBAL_FLAGS, spelling } from "./flags.ts";

/** Each key lists several words. */
function byWord<T>(table: Record<string, T>): Map<string, T> {
  return new Map(Object.entries(table).flatMap(([words, value]) => words.split(" ").map((word) => [word, value])));
}

const RENEW_NOW = "to renew before it is due: acmake reconcile --force NAME";
const SERVER_LINES = "acmake edits no server's configuration; for the lines to paste: acmake show NAME --for";

/** acme.sh and dehydrated spell these as flags. */
const COMMAND_GUIDES = byWord({
  "issue certonly add new create get obtain request": "did you mean want?",
  "renew renew-all cron": `did you mean reconcile? It renews what is due; ${RENEW_NOW}`,
  run: "did you mean want, which gets a new certificate, or reconcile, which renews what is due?",
  "remove delete rm del drop forget disable": "did you mean unwant? It stops renewing a name, and revokes nothing",
  "list ls certificates certs": "did you mean status?",
  "info inspect view describe": "did you mean show?",
  "test dry-run doctor": "did you mean check?",
  "logs history": "did you mean log?",
  "init setup register register-account install-cronjob": "did you mean quickstart?",
  "install install-cert deploy": `${SERVER_LINES} SERVER`,
  "clean cleanup gc prune purge": "to list the expired certificates and unused keys: acmake cull --simulate",
  "accounts show_account update_account update-account unregister deactivate-account": "see: acmake help account",
  version: "did you mean --version?",
});

/** Other names for a flag that some command has. */
const SYNONYMS = byWord({
  "--agree-tos --accept-tos --accept-terms": "agree-terms",
  "-m --accountemail": "email",
  "--server --ca": "provider",
  "-w --webroot-path --http.webroot": "webroot",
  "--preferred-challenges --http --tls --alpn": "challenge",
  "--keylength --ecc --algo": "key-type",
  "--expand": "add-to",
  "--domains-txt": "from",
  "-q --quiet --non-interactive --noninteractive": "batch",
  "-V": "version",
});

const ONLY_LOOK = ["status", "show", "plan", "log", "check"];

type Guide = string | ((command: Command) => string | undefined);

const setting = (assignment: string): string => `it is a setting of the target: acmake want NAME --set ${assignment}`;
const serverLines =
  (server: string): Guide =>
  ({ name }) =>
    name === "show" ? `did you mean --for ${server}?` : `${SERVER_LINES} ${server}`;

const FLAG_GUIDES = byWord<Guide>({
  "--dry-run --dryrun --simulate -n": ({ name }) => {
    if (name === "cull") return "did you mean --simulate?";
    if (name === "want") return "to test the names without ordering: acmake check NAME";
    if (ONLY_LOOK.includes(name)) return `leave it out, as ${name} changes no certificate or target`;
    if (name === "reconcile" || name === "daemon")
      return "acmake plan shows what a run would do, and acmake check tests it";
    return `${name} has no trial run; read first what it does: acmake help ${name}`;
  },
  "--staging --test-cert --test": ({ name }) => {
    const trial = "for a trial order that keeps nothing: acmake check NAME --rehearse letsencrypt-staging";
    if (name === "check") return "did you mean --rehearse letsencrypt-staging?";
    if (name === "account") return "did you mean --provider letsencrypt-staging?";
    if (name === "want") return `to keep a test certificate, use --provider letsencrypt-staging; ${trial}`;
    return name === "reconcile" ? trial : "leave it out, as each target and certificate names its own CA";
  },
  "-d --domain --domains --cert-name": (command) => {
    if (command.name === "reconcile") return "names take no flag: acmake want NAME, or to renew, acmake reconcile NAME";
    const takesNames = parameters(command).some(({ name }) => /NAME|TARGET/.test(name));
    return takesNames ? `names take no flag: acmake ${command.name} NAME` : `${command.name} takes no names`;
  },
  "--force-renewal --renew-by-default --force -f": ({ name, flags }) => {
    if (flags.force) return "did you mean --force?";
    return name === "want" ? RENEW_NOW : undefined;
  },
  "--nginx": serverLines("nginx"),
  "--apache": serverLines("apache"),
  "--standalone": "leave it out, as acmake answers on port 80 itself whenever that is free",
  "--dns --manual --dns-cloudflare --dns-rfc2136": "dns-01 takes a provider or a hook; docs/dns.md has the settings",
  "--deploy-hook --renew-hook --post-hook --pre-hook --reloadcmd":
    "a hook is an executable in a hooks directory; for one that reloads the usual servers: acmake quickstart",
  "--config-dir --home --config-home --path":
    "--state names acmake's own directory; to take over another client's: acmake help import",
  "-v --verbose --debug": "did you mean --xlog.severity=debug?",
  "--reuse-key": setting("request.key.reuse=true"),
  "--rsa-key-size": setting("request.key.rsa-size=BITS --key-type rsa"),
  "--csr": setting("request.csr=FILE"),
  "--preferred-chain": setting("request.preferred-chain=ISSUER"),
});

/**
 * The hint for a word that is no command. yargs recommends none where there is a default command, and otherwise
 * anything within three edits: `cull` for `ls`, and `help` for a host named `shop`.
 */
export function suggestCommand(commands: Command[], word: string): string | undefined {
  const names = commands.map(({ name }) => name);
  return COMMAND_GUIDES.get(word.toLowerCase()) ?? didYouMean(word, names);
}

/** The hint for a flag, with its dashes, that `command` does not take. */
export function suggestFlag(commands: Command[], command: Command, written: string): string | undefined {
  const guide = FLAG_GUIDES.get(written);
  const guided = typeof guide === "function" ? guide(command) : guide;
  if (guided) return guided;

  const flags: Flags = { ...GLOBAL_FLAGS, ...command.flags };
  const name = SYNONYMS.get(written) ?? written.replace(/^--/, "");
  if (SYNONYMS.has(written) && Object.hasOwn(flags, name)) return `did you mean --${name}?`;
  const owners = commands.flatMap((each) => (each !== command && Object.hasOwn(each.flags, name) ? each.name : []));
  if (owners.length > 0) return `--${name} is not a flag of ${command.name}, but of ${abridge(owners)}`;

  // A command line that names no command ends up with the default one.
  if (command.name === "reconcile") {
    if (commands.some((each) => each.name === name)) return `it is a command, without the dashes: acmake ${name}`;
    if (COMMAND_GUIDES.has(name)) return COMMAND_GUIDES.get(name);
  }
  const known = Object.entries(flags).map(([each, flag]) => `--${spelling(each, flag)}`);
  return didYouMean(written, known);
}
