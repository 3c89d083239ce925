// The way into Pebble 2.4, which deadlocks for good when certain work overlaps:
// - a new order, a request for an authorization and any write to its store;
// - a look at an order, which takes the order's read lock twice, and the end of that order's issuance;
// - a validation, and anything else that ends its authorization (see pebble-validations.ts).
// So requests take turns, a finalization keeps its turn until the certificate exists, and an authorization is left
// unchanged while it is validated.
import { errors, Pool } from "undici";
import { limiter } from "../../src/base/concurrency.ts";
import { idOf, watchValidations } from "./pebble-validations.ts";
import { cleanUp } from "./scope.ts";
import { problem } from "./shim-actions.ts";
import type { Ask, Question, ShimReply } from "./shim-types.ts";
import { waitFor } from "./time.ts";
import { labTls } from "./tls.ts";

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
