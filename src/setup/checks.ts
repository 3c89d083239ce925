import { existsSync } from "node:fs";

/** Each returns what is wrong with an answer. */
export const CHECKS = {
  text: (answer: string) => (answer ? undefined : "this is needed"),
  url: (answer: string) => (/^https?:\/\/\S+$/.test(answer) ? undefined : "must be an http or https URL"),
  path: (answer: string) => (answer.startsWith("/") ? undefined : "must be an absolute path"),
  file: (answer: string): string | undefined =>
    CHECKS.path(answer) ?? (existsSync(answer) ? undefined : "no such file"),
};
