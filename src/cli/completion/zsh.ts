import { DEFAULT_STATE_DIR } from "../../base/defaults.ts";
import { shellWord } from "../../setup/command-line.ts";
import type { Command } from "../command.ts";
import { valueName, visibleFlags } from "../describe.ts";
import { type Flags, spelling } from "../flags.ts";
import { GLOBAL_FLAGS } from "../global-flags.ts";
import { parameters } from "../usage.ts";
import { type Offer, offerForFlag, offerForParameter } from "./offer.ts";

export function zshCompletion(commands: Map<string, Command>): string {
  const summaries = [...commands].map(([name, { summary }]) => shellWord(`${name}:${summary}`));
  const arms = [...commands].map(([name, { flags, usage }]) => {
    const specs = ["$global", ...flagSpecs(flags), ...argumentSpecs(usage)];
    return `    ${name}) _arguments -S ${specs.join(" \\\n      ")} ;;`;
  });
  return `#compdef acmake
# Zsh completion for acmake, from: acmake completion zsh
_acmake_entries() {
  local expl dir=\${(Q)opt_args[--state]:-\${acmake_state:-\${ACME_STATE_DIR:-${DEFAULT_STATE_DIR}}}}
  local -a entries=($dir/$argv[-1]/*(N:t))
  _wanted entries expl $argv[-1] compadd -a entries
}

_acmake() {
  local curcontext=$curcontext state state_descr line acmake_state
  local -A opt_args
  local -a global=(
    ${flagSpecs(GLOBAL_FLAGS).join("\n    ")}
  )
  local -a subcommands=(
    ${summaries.join("\n    ")}
  )
  _arguments -C $global '(-)1:command:{_describe command subcommands}' '(-)*::argument:->argument' && return
  [[ $state == argument ]] || return
  acmake_state=$opt_args[--state]
  case $words[1] in
${arms.join("\n")}
  esac
}

# The same text serves as a file in $fpath and as one to source.
if [[ $funcstack[1] == _acmake ]]; then _acmake "$@"; else compdef _acmake acmake; fi`;
}

const ACTIONS = {
  files: "_files",
  directories: "_files -/",
  targets: "_acmake_entries desired",
  names: "_acmake_entries live",
};

function action(offer: Offer): string {
  if (offer === undefined) return " ";
  return typeof offer === "string" ? ACTIONS[offer] : `(${offer.join(" ")})`;
}

const escaped = (text: string): string => text.replace(/[[\]:\\$`]/g, "\\$&");

function flagSpecs(flags: Flags): string[] {
  return visibleFlags(flags).map(([name, flag]) => {
    const help = `[${escaped(flag.help)}]`;
    if (flag.type === "boolean") return shellWord(spelling(name, flag) + help);
    const repeats = flag.type === "string" && flag.multiple ? "*" : "";
    return shellWord(`${repeats}--${name}=${help}:${escaped(valueName(flag))}:${action(offerForFlag(flag))}`);
  });
}

function argumentSpecs(usage: string): string[] {
  return parameters(usage).map((parameter, index) =>
    shellWord(
      `${parameter.repeats ? "*" : index + 1}:${escaped(parameter.name)}:${action(offerForParameter(parameter))}`,
    ),
  );
}
