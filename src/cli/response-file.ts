import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { readText } from "../base/read.ts";
import { nearest } from "../base/text.ts";
import { readYaml } from "../target/yaml.ts";
import { parseYesNo, readInput } from "./arguments.ts";

const QUESTIONS = [
  "acme-enter-email",
  "acmake-deactivate-account",
  ..."eab-kid eab-key test-name send-alerts alert-address install-pkcs12-script install-remote-script"
    .split(" ")
    .map((id) => `acmake-quickstart-${id}`),
  ...`choose-server enter-directory-url choose-method webroot-path key-type rsa-key-size ecdsa-curve install-cronjob
    install-haproxy-script install-redirector-systemd`
    .split(/\s+/)
    .map((id) => `acmetool-quickstart-${id}`),
];

/** Questions that end in a URL or a DNS setting, and the notices that only acmetool wants acknowledged. */
const OTHERS = /^(?:acme-agreement:|acmake-quickstart-dns-|acmetool-quickstart-(?:complete$|invalid-|webroot-path-))/;

/** A prompter that answers from the file alone. A file that is absent, and not `required`, counts as empty. */
export async function readResponseFile(
  { path, required }: { path: string; required: boolean },
  report: Report,
): Promise<Prompter> {
  const { values, locate } = readYaml(path, required ? await readInput(path) : (readText(path) ?? ""));
  for (const key of Object.keys(values).filter((id) => !QUESTIONS.includes(id) && !OTHERS.test(id))) {
    const guess = QUESTIONS.find((id) => id.endsWith(`-${key}`)) ?? nearest(key, QUESTIONS);
    const hint = guess ? `did you mean ${guess}?` : "remove it; docs/getting-started.md lists the keys";
    // The key is not shown: if the space after the colon is missing, it includes the answer, which may be a secret.
    report({ type: "warning", subject: locate([key]), message: "an unknown key is ignored", hint });
  }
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
