import { AcmakeError } from "../base/error.ts";
import type { Prompter } from "../base/prompt.ts";
import { readText } from "../base/read.ts";
import { readYaml } from "../target/yaml.ts";
import { parseYesNo } from "./prompt-plain.ts";

/** A prompter that knows only what the file says. An absent file says nothing. */
export function readResponseFile(path: string): Prompter {
  const { values, locate } = readYaml(path, readText(path) ?? "");
  const refuse = (id: string, problem: string): never => {
    const facts = { subject: locate([id]), hint: "correct or remove that line" };
    throw new AcmakeError("bad-input", `${id}: ${problem}`, facts);
  };
  const answerTo = (id: string): string | undefined => {
    if (!Object.hasOwn(values, id)) return undefined;
    const answer = values[id] ?? "";
    return typeof answer === "string" ? answer.trim() : refuse(id, "must be a single value");
  };
  return {
    async confirm({ id }) {
      const answer = answerTo(id);
      return answer === undefined ? undefined : (parseYesNo(answer) ?? refuse(id, "must be true or false"));
    },
    async text({ id, validate }) {
      const answer = answerTo(id);
      const problem = answer !== undefined && validate?.(answer);
      return problem ? refuse(id, problem) : answer;
    },
    async select({ id, choices }) {
      const answer = answerTo(id);
      if (answer === undefined) return undefined;
      const values = choices.map(({ value }) => value);
      const chosen = values.find((value) => value.toLowerCase() === answer.toLowerCase());
      return chosen ?? refuse(id, `must be one of ${values.join(", ")}, not "${answer}"`);
    },
  };
}
