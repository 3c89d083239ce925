// Completion. On Tab, a short script passes the words to `acmake --get-completions`. That runs no command: it only
// lists directories. The first line of the answer says what to offer, and any other lines are the candidates.
//
// The scripts are not yargs's own. Its bash script puts a name with a space in double quotes, where `$(…)` in the name
// would run on Enter, and neither of them knows `--flag=VALUE` or can offer only directories.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { unique } from "../base/collections.ts";
import { unlessUnreadable } from "../base/read.ts";
import { printable } from "../base/text.ts";
import { splitLink } from "../pki/names.ts";
import { listAccounts } from "../store/accounts.ts";
import { isTargetFile } from "../target/files.ts";
import { KNOWN } from "../target/providers.ts";
import { CHALLENGE_TYPES } from "../target/target.ts";
import { type Command, parameters } from "./command.ts";
import { stateDirectory } from "./context.ts";
import { GLOBAL_FLAGS, spelling, visibleFlags } from "./flags.ts";
import { FACILITIES, LEVELS } from "./log.ts";
import { awaitsValue, createYargs, DEFAULT_COMMAND, flagsOf, rolesOf, stateFlag } from "./parse.ts";

/** Installed scripts rely on this flag and on the form of its answer. */
export const COMPLETION_FLAG = "--get-completions";

/**
 * `described` is yargs's list, which has "NAME:DESCRIPTION" lines where $SHELL is zsh. An older script offers nothing
 * for a kind that it does not know.
 */
type Offer = ["files" | "directories" | "users" | "groups"] | ["values" | "described", ...string[]];

/** The last of `words` is the one at the cursor. */
export async function complete(commands: Command[], words: string[]): Promise<string> {
  return (await offer(commands, words.slice(0, -1), words.at(-1) ?? "")).join("\n");
}

async function offer(commands: Command[], before: string[], current: string): Promise<Offer> {
  const position = rolesOf(before, GLOBAL_FLAGS).indexOf("argument");
  const named = commands.find(({ name }) => name === before[position]);
  const command = named ?? commands.find(({ name }) => name === DEFAULT_COMMAND);
  if (!command) return ["values"];
  const flags = flagsOf(command);
  const line: Line = { commands, command, current, stateDir: stateDirectory(stateFlag(before) || undefined) };

  const flag = awaitsValue(before.at(-1), flags);
  if (flag) return flag.type === "string" ? values(flag.choices ?? flag.value, line) : ["values"];
  const parser = createYargs();
  if (current.startsWith("-") && !before.includes("--")) {
    for (const [name, each] of visibleFlags(flags)) parser.describe(spelling(name, each), each.help);
    return ["described", ...(await parser.getCompletion(["--"]))];
  }
  if (position < 0) {
    for (const { name, summary } of commands) parser.command(name, summary);
    return ["described", ...(await parser.getCompletion([""]))];
  }
  const given = rolesOf(before, flags).filter((role) => role === "argument").length - (named ? 1 : 0);
  const parameter = parameters(command).find(({ repeats }, index) => repeats || index === given);
  return parameter ? values(parameter.choices ?? parameter.name, line) : ["values"];
}

interface Line {
  commands: Command[];
  command: Command;
  stateDir: string;
  /** The word at the cursor. */
  current: string;
}

/** What to offer for a value, from its choices or from the word that stands for it in help. */
async function values(kind: readonly string[] | string, line: Line): Promise<Offer> {
  if (typeof kind !== "string") return ["values", ...kind];
  const is = (word: string): boolean => kind.split("|").includes(word);
  if (is("DIR")) return ["directories"];
  if (is("USER")) return ["users"];
  if (is("GROUP")) return ["groups"];
  if (is("FILE") || (is("PATH") && (!is("NAME") || /^[.~]|\//.test(line.current)))) return ["files"];
  return ["values", ...unique(await candidates(is("NAME") ? "NAME" : kind, line))];
}

async function candidates(kind: string, { commands, command, stateDir, current }: Line): Promise<readonly string[]> {
  const links = (): string[] => entries(join(stateDir, "live"));
  switch (kind) {
    case "COMMAND":
      return commands.map(({ name }) => name);
    case "TARGET": {
      // Most files are named for a hostname, and then both would be one candidate too many.
      const files = entries(join(stateDir, "desired")).filter(isTargetFile);
      return files.some((file) => file.startsWith(current)) ? files : links();
    }
    case "NAME":
      return command.takesLabels ? links() : links().flatMap((link) => splitLink(link)?.name ?? []);
    case "LABEL":
      return links().flatMap((link) => splitLink(link)?.label || []);
    case "ID":
      return unlessUnreadable(() => listAccounts(stateDir).map(({ keyId }) => keyId)) ?? [];
    case "CA":
    case "PROVIDER":
      return KNOWN.map(({ name }) => name);
    case "TEST-CA":
      return KNOWN.flatMap(({ name, staging }) => (staging ? name : []));
    case "PROFILE":
      return KNOWN.flatMap(({ policy }) => policy.profiles ?? []).map(({ name }) => name);
    case "CHALLENGE":
      return CHALLENGE_TYPES;
    case "KEY=VALUE":
      if (current.startsWith(DNS_SERVICE)) return (await dnsServices()).map((name) => DNS_SERVICE + name);
      return current.includes("=") ? [] : (await settings()).map((key) => `${key}=`);
    case "LEVEL":
      return Object.keys(LEVELS);
    case "FACILITY":
      return FACILITIES.filter(Boolean);
    default:
      return [];
  }
}

/** Without the sections, which would stop Tab short of the keys in them. */
async function settings(): Promise<string[]> {
  const { SETTABLE_KEYS } = await import("../target/validate.ts");
  return SETTABLE_KEYS.filter((key) => !SETTABLE_KEYS.some((other) => other.startsWith(`${key}.`)));
}

const DNS_SERVICE = "request.challenge.dns.service=";

/** Those of the installed acme.sh. */
async function dnsServices(): Promise<string[]> {
  const { findInstallation } = await import("../challenge/dns/acme-sh/find.ts");
  return unlessUnreadable(() => [...findInstallation(undefined).scripts.keys()]) ?? [];
}

/** An error message would land in the middle of the line that is being typed. */
function entries(directory: string): string[] {
  const names = unlessUnreadable(() => readdirSync(directory)) ?? [];
  return names.filter((name) => !name.startsWith(".") && printable(name) === name);
}

// Candidates are never given to compgen -W, which would expand them. Bash splits a word at each : and =, so the pieces
// are joined again, and `head` is what precedes the last one, which is all that bash replaces.
export const BASH_SCRIPT = `# Bash completion for acmake, from: acmake completion bash
_acmake() {
  local cur=$2 head= rest=\${COMP_LINE:0:COMP_POINT} word words=() answer=()
  COMPREPLY=()
  [[ $cur != [:=] ]] || cur=
  for word in "\${COMP_WORDS[@]:0:COMP_CWORD}"; do
    if [[ \${#words[@]} == 0 || $rest == [[:space:]]* ]]; then words+=("$word"); else words[-1]+=$word; fi
    rest=\${rest#*"$word"}
  done
  if [[ $rest != [[:space:]]* ]]; then
    head=\${words[-1]}\${rest%"$cur"}
    unset 'words[-1]'
  fi
  if [[ $head == --*=* ]]; then
    words+=("\${head%%=*}")
    head=\${head#*=}
  fi
  head=\${head//[\\\\\\'\\"]/}
  local typed=$head\${cur//\\\\/}
  mapfile -t answer < <(SHELL=bash ZSH_NAME='' "\${1/#\\~\\//$HOME/}" ${COMPLETION_FLAG} "\${words[@]:1}" "$typed" 2>/dev/null)
  case \${answer[0]-} in
    files) compopt -o filenames; mapfile -t COMPREPLY < <(compgen -f -- "$cur") ;;
    directories) compopt -o filenames; mapfile -t COMPREPLY < <(compgen -d -- "$cur") ;;
    users) mapfile -t COMPREPLY < <(compgen -u -- "$cur") ;;
    groups) mapfile -t COMPREPLY < <(compgen -g -- "$cur") ;;
    *)
      for word in "\${answer[@]:1}"; do
        [[ $word == "$typed"* && $word != "$head" ]] || continue
        [[ $word != *= ]] || compopt -o nospace
        printf -v word %q "\${word#"$head"}"
        COMPREPLY+=("$word")
      done
      ;;
  esac
}

complete -F _acmake acmake`;

export const ZSH_SCRIPT = `#compdef acmake
# Zsh completion for acmake, from: acmake completion zsh
_acmake() {
  local expl program=\${(Q)words[1]}
  local -a typed=("\${(@Q)words[2,CURRENT-1]}") answer candidates
  if [[ $PREFIX == --*=* ]]; then
    typed+=("\${PREFIX%%=*}")
    compset -P 1 '*='
  fi
  answer=(\${(f)"$(SHELL=zsh \${program/#\\~\\//$HOME/} ${COMPLETION_FLAG} "\${typed[@]}" "$PREFIX" 2>/dev/null)"})
  candidates=($answer[2,-1])
  case $answer[1] in
    files) _files ;;
    directories) _files -/ ;;
    users) _users ;;
    groups) _groups ;;
    described) _describe argument candidates ;;
    *)
      local -a suffix
      [[ $candidates[1] != *= ]] || suffix=(-S '')
      _wanted values expl value compadd "$suffix[@]" -a candidates
      ;;
  esac
}

# The same text serves as a file in $fpath and as one to source.
if [[ $funcstack[1] == _acmake ]]; then _acmake "$@"; else compdef _acmake acmake; fi`;
