// The way into Pebble 2.10, which deadlocks for good when certain work overlaps:
// - a new order, a request for an authorization and any write to its store, so requests take turns;
// - a look at an order, which takes the order's read lock twice, and the end of that order's issuance, so a
//   finalization keeps its turn until the certificate exists;
// - a validation, and anything else that ends its authorization. When Pebble shows an authorization that has ended, it
//   keeps the locks of the undecided challenges. A validation of one of those then never ends, and neither does any
//   later new order. So an authorization is left unchanged while it is validated, and is not validated once it has ended.
// The third always hangs. The others are rare and were seen on two threads only, but Go can switch goroutines under a
// lock on one thread too. Because of the second, a poll finds an order `processing` only where a shim rule says so.
// One overlap still passes: a poll of an order at the instant that its validation fails. The benchmark and the demo
// have no gate.
import { errors, Pool } from "undici";
import { limiter } from "../../src/base/concurrency.ts";
import { cleanUp } from "./scope.ts";
import { problem } from "./shim-actions.ts";
import type { Ask, Question, ShimReply } from "./shim-types.ts";
import { waitFor } from "./time.ts";
import { labTls } from "./tls.ts";

const idOf = (url: string): string => url.slice(url.lastIndexOf("/") + 1);
const refuseLateAnswer = problem(400, "malformed", { detail: "the authorization is no longer pending" });

/** `onSilence` is called if Pebble leaves a request unanswered for 30 seconds. */
export function openGate(port: number, log: () => string, onSilence: () => void): Ask {
  const pool = new Pool(`https://127.0.0.1:${port}`, { connect: { ca: labTls.root }, headersTimeout: 30_000 });
  cleanUp(() => pool.destroy());
  const inTurn = limiter(1);
  const validations = watchValidations(log);

  const pass = async (question: Question): Promise<ShimReply> => {
    if (validations.isLate(question)) return refuseLateAnswer();
    const reply = await send(pool, question);
    validations.record(question, reply);
    if (question.kind === "finalize" && reply.status === 200) {
      await waitFor(() => log().includes(` for order ${idOf(question.url)}\n`), "30s", 1);
    }
    return reply;
  };

  // An early request gives its turn up while it waits, so that a slow validation delays no other order.
  const ask: Ask = async (question) => {
    const reply = await inTurn(async () => (validations.isEarly(question) ? undefined : pass(question)));
    if (reply) return reply;
    await waitFor(() => !validations.isEarly(question));
    return ask(question);
  };

  return (question) =>
    ask(question).catch((error) => {
      if (error instanceof errors.HeadersTimeoutError) onSilence();
      return { status: 502, headers: {}, body: `Pebble is not answering: ${error}` };
    });
}

async function send(pool: Pool, { kind, method, url, body, ...question }: Question): Promise<ShimReply> {
  const { connection: _, "transfer-encoding": __, ...headers } = question.headers;
  const path = kind === "directory" ? "/dir" : new URL(url).pathname;
  const reply = await pool.request({ path, method, headers, body });
  const data = await reply.body.text();
  const json = data && String(reply.headers["content-type"]).includes("json");
  return { status: reply.statusCode, headers: reply.headers, body: json ? JSON.parse(data) : data };
}

interface Validations {
  /** Whether `question` would change an authorization that is being validated. */
  isEarly(question: Question): boolean;
  /** Whether `question` answers a challenge that can no longer decide its authorization. */
  isLate(question: Question): boolean;
  record(question: Question, reply: ShimReply): void;
}

function watchValidations(log: () => string): Validations {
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
      // Pebble itself refuses a second answer to the same challenge.
      if (challenge === undefined || challenge === idOf(question.url)) return false;
      return !log().includes(`by completed challenge ${challenge}\n`);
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
