// When Pebble 2.4 shows an authorization that is no longer pending, it keeps the locks of its undecided challenges.
// A validation of one of those then never ends, and neither does any later new order. This tells the gate what to stop.
import type { Question, ShimReply } from "./shim-types.ts";

interface Validations {
  /** Whether `question` would change an authorization that is being validated. */
  isEarly(question: Question): boolean;
  /** Whether `question` answers a challenge that can no longer decide its authorization. */
  isLate(question: Question): boolean;
  record(question: Question, reply: ShimReply): void;
}

export const idOf = (url: string): string => url.slice(url.lastIndexOf("/") + 1);

export function watchValidations(log: () => string): Validations {
  const authorizationOf = new Map<string, string>();
  const answered = new Map<string, string>();
  const deactivated = new Set<string>();

  /** The authorization that a request changes, or "". */
  const subject = ({ kind, method, url, body }: Question): string => {
    if (method !== "POST" || !JSON.parse(body).payload) return "";
    return kind === "authorization" ? idOf(url) : (authorizationOf.get(idOf(url)) ?? "");
  };

  return {
    isEarly(question) {
      const challenge = answered.get(subject(question));
      return challenge !== undefined && !log().includes(`by completed challenge ${challenge}\n`);
    },
    isLate(question) {
      if (question.kind !== "challenge") return false;
      const authorization = subject(question);
      const challenge = answered.get(authorization);
      return challenge ? challenge !== idOf(question.url) : deactivated.has(authorization);
    },
    record(question, { status, body }) {
      if (status !== 200) return;
      const [id, changed] = [idOf(question.url), subject(question)];
      if (question.kind === "challenge" && changed) answered.set(changed, id);
      if (question.kind !== "authorization") return;
      if (changed) deactivated.add(id);
      for (const { url } of body.challenges) authorizationOf.set(idOf(url), id);
    },
  };
}
