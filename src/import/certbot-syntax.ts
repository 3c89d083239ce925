// certbot's two kinds of file. Both readers give a list as one value, with an item on each line.
import type { Report } from "../base/events.ts";
import { reportUnread } from "./omissions.ts";

const QUOTED = String.raw`"[^"\n]*"|'[^'\n]*'`;
const HEADING = /^(\[+)([^[\]]*)\]+\s*(?:#.*)?$/;
const PAIR = new RegExp(String.raw`^((?:${QUOTED})\s*|[^"'=][^=]*)=\s*(.*)$`, "s");
/** A line, or the lines of a value in triple quotes. */
const ENTRY = /^[^\n=#]*=[ \t]*("""|''')[\s\S]*?\1.*|^.*/gm;
/** An item of a list, or the comment that ends it. */
const ITEM = new RegExp(String.raw`#.*|(?:${QUOTED})(?=\s*(?:[,#]|$))|[^\s,#][^,#]*`, "g");

const unquote = (word: string): string => word.trim().replace(/^(["'])(.*)\1$/, "$2");

/** A file in renewal/, in the syntax of Python's configobj. A name begins with its sections: renewalparams.server. */
export function parseRenewal(path: string, text: string, report: Report): Map<string, string> {
  const values = new Map<string, string>();
  const unread: number[] = [];
  let sections: string[] = [];
  let number = 1;
  for (const [whole] of text.matchAll(ENTRY)) {
    const entry = whole.trim();
    const [, brackets, section = ""] = HEADING.exec(entry) ?? [];
    const [, key, value = ""] = (!entry.startsWith("#") && PAIR.exec(entry)) || [];
    if (brackets) sections = [...sections.slice(0, brackets.length - 1), unquote(section)];
    // With a space in it, this is no name, and may be part of a secret.
    else if (key && !/\s/.test(key.trim())) values.set([...sections, unquote(key)].join("."), renewalValue(value));
    else if (entry !== "" && !entry.startsWith("#")) unread.push(number);
    number += whole.split("\n").length;
  }
  reportUnread(report, path, "text that is no setting", unread);
  return values;
}

function renewalValue(written: string): string {
  const [, , long] = /^("""|''')(.*?)\1/s.exec(written) ?? [];
  const items = (written.match(ITEM) ?? []).filter((item) => !item.startsWith("#"));
  const value = long ?? items.map(unquote).join("\n");
  return value === "None" ? "" : value;
}

/** cli.ini, in the syntax of Python's ConfigArgParse: `name = value`, `name: value`, `--name value` or a bare name. */
export function parseCliIni(path: string, text: string, report: Report): Map<string, string> {
  const values = new Map<string, string>();
  const unread: number[] = [];
  for (const [index, raw] of text.split("\n").entries()) {
    const line = raw.replace(/\s[#;].*/, "").trim();
    if (/^(?:$|[#;[]|---)/.test(line)) continue;
    const [, name, written = "true"] = /^-*([\w.-]+)(?:(?:\s*[:=]|\s)(.*))?$/.exec(line) ?? [];
    const value = unquote(written);
    const items = /^\[(.*)\]$/.exec(value)?.[1]?.split(",") ?? [value];
    // A flag that is false is left off the command line, and so overrides nothing.
    if (name) values.set(name, /^(?:false|no|off)$/i.test(value) ? "" : items.map(unquote).join("\n"));
    else unread.push(index + 1);
  }
  reportUnread(report, path, "text that is no setting", unread);
  return values;
}
