import { unique } from "../../base/collections.ts";
import { DEFAULT_STATE_DIR } from "../../base/defaults.ts";
import type { Command } from "../command.ts";
import { visibleFlags } from "../describe.ts";
import { type Flags, spelling } from "../flags.ts";
import { GLOBAL_FLAGS } from "../global-flags.ts";
import { parameters } from "../usage.ts";
import { type Offer, offerForFlag, offerForParameter } from "./offer.ts";

export function bashCompletion(commands: Map<string, Command>): string {
  const flagSets = [...commands].map(([name, { flags }]): [string, Flags] => [name, flags]);
  flagSets.push(["*", GLOBAL_FLAGS]);
  const valued = flagSets.flatMap(([command, flags]) =>
    Object.entries(flags).flatMap(([name, flag]) => (flag.type === "boolean" ? [] : [{ command, name, flag }])),
  );
  const values = valued.flatMap(({ command, name, flag }) => arm(`${command}:--${name}`, offerForFlag(flag)));
  const switches = [...commands].flatMap(([name, { flags }]) => arm(name, spellings(flags)));
  const args = [...commands].flatMap(([name, { usage }]) =>
    parameters(usage).flatMap((parameter, index) =>
      arm(`${name}:${parameter.repeats ? "*" : index}`, offerForParameter(parameter)),
    ),
  );

  // File names are never given to compgen -W, which would expand them.
  return `# Bash completion for acmake, from: acmake completion bash
_acmake_words() {
  local word
  for word; do [[ $word != "$cur"* ]] || COMPREPLY+=("$word"); done
}

_acmake_paths() {
  compopt -o filenames
  mapfile -t COMPREPLY < <(compgen "$1" -- "$cur")
}

_acmake_entries() {
  local path
  for path in "$state/$1"/*; do
    [[ -e $path && \${path##*/} == "$cur"* ]] || continue
    printf -v path %q "\${path##*/}"
    COMPREPLY+=("$path")
  done
}

_acmake() {
  local cur=$2 state=\${ACME_STATE_DIR:-${DEFAULT_STATE_DIR}} command='' flag='' position=0 word
  COMPREPLY=()
  [[ $cur != = ]] || cur=
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    case $flag:$word in
      *:=) ;;
      --state:*) state=$word flag= ;;
      --*) flag= ;;
      ${unique(valued.map(({ name }) => `:--${name}`)).join("|")}) flag=$word ;;
      :-*) ;;
      *) if [[ $command ]]; then ((++position)); else command=$word; fi ;;
    esac
  done
  if [[ $flag ]]; then
    case $command:$flag in
${values.join("\n")}
    esac
  elif [[ $cur == -* ]]; then
    _acmake_words ${spellings(GLOBAL_FLAGS).join(" ")}
    case \${command:-reconcile} in
${switches.join("\n")}
    esac
  elif [[ $command ]]; then
    case $command:$position in
${args.join("\n")}
    esac
  else
    _acmake_words ${[...commands.keys()].join(" ")}
  fi
}

complete -F _acmake acmake`;
}

function spellings(flags: Flags): string[] {
  return visibleFlags(flags).map(([name, flag]) => spelling(name, flag));
}

const ACTIONS = {
  files: "_acmake_paths -f",
  directories: "_acmake_paths -d",
  targets: "_acmake_entries desired",
  names: "_acmake_entries live",
};

function arm(pattern: string, offer: Offer): string[] {
  if (!offer?.length) return [];
  return [`      ${pattern}) ${typeof offer === "string" ? ACTIONS[offer] : `_acmake_words ${offer.join(" ")}`} ;;`];
}
