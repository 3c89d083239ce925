// The way into Pebble 2.4, which deadlocks for good when certain work overlaps:
// - a new order, a request for an authorization and any write to its store;
// - a look at an order, which takes the order's read lock twice, and the end of that order's issuance.
// So requests take turns, and a finalization keeps its turn until the certificate exists.
import { Pool } from "undici";
import { limiter } from "../../src/base/concurrency.ts";
import { cleanUp } from "./scope.ts";
import type { Ask, Question, ShimReply } from "./shim-types.ts";
import { waitFor } from "./time.ts";
import { labTls } from "./tls.ts";

export function openGate(port: number, log: () => string): Ask {
  const pool = new Pool(`https://127.0.0.1:${port}`, { connect: { ca: labTls.root } });
  cleanUp(() => pool.destroy());
  const inTurn = limiter(1);

  return (question) =>
    inTurn(async () => {
      const reply = await send(pool, question);
      if (question.kind === "finalize" && reply.status === 200) {
        const issued = ` for order ${question.url.split("/").at(-1)}\n`;
        await waitFor(() => log().includes(issued), "30s", 1);
      }
      return reply;
    }).catch((error) => ({ status: 502, headers: {}, body: `Pebble is not answering: ${error}` }));
}

async function send(pool: Pool, { kind, method, url, body, ...question }: Question): Promise<ShimReply> {
  const { connection: _, "transfer-encoding": __, ...headers } = question.headers;
  const path = kind === "directory" ? "/dir" : new URL(url).pathname;
  const reply = await pool.request({ path, method, headers, body });
  const data = await reply.body.text();
  const json = data && String(reply.headers["content-type"]).includes("json");
  return { status: reply.statusCode, headers: reply.headers, body: json ? JSON.parse(data) : data };
}
