import { parse } from "yaml";
import { AcmakeError } from "../base/error.ts";
import type { Prompter } from "../base/prompt.ts";
import { readText } from "../base/read.ts";
import { parseYesNo } from "./prompt-plain.ts";

/** A prompter that knows only what the file says. An absent file says nothing. */
export function readResponseFile(path: string): Prompter {
  const answers = new Map(
    Object.entries(parse(readText(path) ?? "") ?? {}).map(([id, value]) => [id, String(value ?? "")]),
  );
  const refuse = (id: string, problem: string): never => {
    throw new AcmakeError("bad-input", `${id}: ${problem}`, { subject: path, hint: "correct or remove that line" });
  };
  return {
    async confirm({ id }) {
      const answer = answers.get(id);
      return answer === undefined ? undefined : (parseYesNo(answer) ?? refuse(id, "must be true or false"));
    },
    async text({ id, validate }) {
      const answer = answers.get(id);
      const problem = answer !== undefined && validate?.(answer);
      return problem ? refuse(id, problem) : answer;
    },
    async select({ id, choices }) {
      const answer = answers.get(id);
      if (answer === undefined) return undefined;
      const values = choices.map(({ value }) => value);
      const chosen = values.find((value) => value.toLowerCase() === answer.toLowerCase());
      return chosen ?? refuse(id, `must be one of ${values.join(", ")}, not "${answer}"`);
    },
  };
}
