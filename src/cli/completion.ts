// Completion. On Tab, a short script passes the words to `acmake --get-completions`. That runs no command: it only
// lists directories. The first line of the answer says what to offer, and any other lines are the candidates.
//
// The scripts are not yargs's own. Its bash script puts a name with a space in double quotes, where `$(…)` in the name
// would run on Enter, and neither of them knows `--flag=VALUE` or can offer only directories.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { printable } from "../base/text.ts";
import { type Command, parameters } from "./command.ts";
import { stateDirectory } from "./context.ts";
import { GLOBAL_FLAGS, spelling, visibleFlags } from "./flags.ts";
import { awaitsValue, createYargs, DEFAULT_COMMAND, flagsOf, rolesOf, stateFlag } from "./parse.ts";

/** Installed scripts rely on this flag and on the form of its answer. */
export const COMPLETION_FLAG = "--get-completions";

/** `described` is yargs's list, which has "NAME:DESCRIPTION" lines where $SHELL is zsh. */
type Offer = ["files" | "directories"] | ["values" | "described", ...string[]];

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
  const stateDir = stateDirectory(stateFlag(before) || undefined);

  const flag = awaitsValue(before.at(-1), flags);
  if (flag) return flag.type === "string" ? values(flag.choices ?? flag.value, stateDir, commands) : ["values"];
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
  return parameter ? values(parameter.choices ?? parameter.name, stateDir, commands) : ["values"];
}

/** What to offer for a value, from its choices or from the word that stands for it in help. */
function values(kind: readonly string[] | string, stateDir: string, commands: Command[]): Offer {
  if (typeof kind !== "string") return ["values", ...kind];
  const is = (word: string): boolean => kind.split("|").includes(word);
  if (is("COMMAND")) return ["values", ...commands.map(({ name }) => name)];
  if (is("TARGET")) return ["values", ...entries(join(stateDir, "desired"))];
  if (is("NAME")) return ["values", ...entries(join(stateDir, "live"))];
  if (is("DIR")) return ["directories"];
  return is("FILE") || is("PATH") ? ["files"] : ["values"];
}

function entries(directory: string): string[] {
  try {
    return readdirSync(directory).filter((name) => !name.startsWith(".") && printable(name) === name);
  } catch {
    // An error message would land in the middle of the line that is being typed.
    return [];
  }
}

// Candidates are never given to compgen -W, which would expand them. Bash splits --flag=VALUE into three words.
export const BASH_SCRIPT = `# Bash completion for acmake, from: acmake completion bash
_acmake() {
  local cur=$2 word words=() answer=()
  COMPREPLY=()
  [[ $cur != = ]] || cur=
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do [[ $word == = ]] || words+=("$word"); done
  mapfile -t answer < <(SHELL=bash ZSH_NAME='' "\${1/#\\~\\//$HOME/}" ${COMPLETION_FLAG} "\${words[@]}" "$cur" 2>/dev/null)
  case \${answer[0]-} in
    files) compopt -o filenames; mapfile -t COMPREPLY < <(compgen -f -- "$cur") ;;
    directories) compopt -o filenames; mapfile -t COMPREPLY < <(compgen -d -- "$cur") ;;
    *)
      for word in "\${answer[@]:1}"; do
        [[ $word == "$cur"* ]] || continue
        printf -v word %q "$word"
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
    described) _describe argument candidates ;;
    *) _wanted values expl value compadd -a candidates ;;
  esac
}

# The same text serves as a file in $fpath and as one to source.
if [[ $funcstack[1] == _acmake ]]; then _acmake "$@"; else compdef _acmake acmake; fi`;
