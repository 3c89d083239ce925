// The variables that a shell script sets, found by reading it and never by running it.

export type Variables = ReadonlyMap<string, string>;

/** What a script plainly does. */
export interface Script {
  assigned: Variables;
  /** The variables that went into the values of others. */
  used: ReadonlySet<string>;
  exported: ReadonlySet<string>;
  /** Each statement that is no plain assignment, with the number of its first line. */
  unread: { number: number; text: string }[];
}

const QUOTED = String.raw`'[^']*'|"(?:[^"\\]|\\.)*"|\\.`;
const HERE_DOCUMENT = String.raw`(?<!<)<<-? *["']?(?<end>[A-Za-z_]\w*).*?(?:\n\t*\k<end>(?=\n)|$)`;
const COMMENT = String.raw`(?<!\S)#[^\n]*`;
/** A line, with those that a quote, a backslash or a here-document joins to it. */
const STATEMENT = new RegExp(String.raw`(?:${QUOTED}|${COMMENT}|${HERE_DOCUMENT}|[^\n])*\n?`, "gs");
const QUOTED_OR_COMMENT = new RegExp(`(${QUOTED})|${COMMENT}`, "gs");

const ASSIGNMENT = /^(?:(export|readonly)\s+)?([A-Za-z_]\w*)=((?:'[^']*'|"[^"\\`]*"|[^\s'"\\`;&|<>()])*)\s*;?$/;
const BLOCK_START = /^(?:if|case|for|while|until)\b|[{(]$/;
const BLOCK_END = /(?:^|; *)(?:fi|esac|done|[})]);?$/;

/** `known` are the variables that it starts with. */
export function parseScript(text: string, known: Variables): Script {
  const [assigned, used, exported] = [new Map<string, string>(), new Set<string>(), new Set<string>()];
  const lookUp = (name: string): string | undefined => {
    used.add(name);
    return assigned.get(name) ?? known.get(name);
  };
  const unread: Script["unread"] = [];
  let [depth, number] = [0, 1];
  for (const [whole] of text.matchAll(STATEMENT)) {
    const line = whole.replace(QUOTED_OR_COMMENT, "$1").trim();
    // Whether an assignment inside a block takes effect cannot be known.
    const [, keyword, name, word = ""] = (depth === 0 && ASSIGNMENT.exec(line)) || [];
    const value = expand(word, lookUp);
    if (name && keyword === "export") exported.add(name);
    if (name && value !== undefined) assigned.set(name, value);
    else if (line !== "") unread.push({ number, text: line });
    depth = Math.max(0, depth + Number(BLOCK_START.test(line)) - Number(BLOCK_END.test(line)));
    number += whole.split("\n").length - 1;
  }
  return { assigned, used, exported, unread };
}

/** Removes quotes and fills in variables. Undefined if only a shell could tell the value. */
function expand(word: string, lookUp: (name: string) => string | undefined): string | undefined {
  if (word.startsWith("~")) return undefined;
  let value = "";
  for (const [, literal, quoted, bare] of word.matchAll(/'([^']*)'|"([^"]*)"|([^'"]+)/g)) {
    const pieces = (quoted ?? bare ?? "").split(/(\$\{\w+\}|\$\w*)/);
    const filled = pieces.map((piece) => (piece.startsWith("$") ? lookUp(piece.replace(/[${}]/g, "")) : piece));
    if (filled.includes(undefined)) return undefined;
    value += literal ?? filled.join("");
    // Each line of a file could otherwise double the length.
    if (value.length > 65_536) return undefined;
  }
  return value;
}
