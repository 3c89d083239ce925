// tls-alpn-01 (RFC 8737), on port 443 and on ports that a proxy passes such connections to.
import { createServer, type Server } from "node:tls";
import { limiter, settleAll } from "../../base/concurrency.ts";
import type { AcmakeError } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import { generateKey } from "../../pki/keys.ts";
import type { SolverContext } from "../context.ts";
import { Listeners } from "../listeners.ts";
import { PARALLEL_TESTS } from "../reach.ts";
import type { Challenge, Solver, Verdict } from "../solver.ts";
import { type Answer, makeAnswer, PROTOCOL, serverName } from "./certificate.ts";
import { selfTest } from "./self-test.ts";

export function createTlsAlpnSolver({ now, report }: SolverContext): Solver {
  /** By SNI name. */
  const answers = new Map<string, Answer>();
  const listeners = new Listeners(() => answerServer(answers));
  const inTurn = limiter(PARALLEL_TESTS);

  return {
    async present({ file, challenge: { tlsAlpnPorts } }, challenges, signal) {
      const tokens = challenges.map(({ token }) => token);
      const port443 = await listeners.hold(":443", tokens);
      const failures: AcmakeError[] = [];
      for (const port of tlsAlpnPorts) {
        const error = await listeners.hold(port, tokens);
        if (error)
          failures.push(error.with({ subject: file, message: `request.challenge.tls-alpn-ports: ${error.message}` }));
      }
      if (port443 && failures.length === tlsAlpnPorts.length) {
        const hint = `free port 443, or have its server pass ${PROTOCOL} connections to request.challenge.tls-alpn-ports`;
        const error = failures[0] ?? port443.with({ hint });
        return { check: async () => challenges.map(() => ({ status: "unavailable", error })) };
      }
      for (const error of failures) warn(report, error);

      const key = await generateKey({ type: "ecdsa", curve: "nistp256" });
      const publish = async (challenge: Challenge): Promise<() => Promise<Verdict>> => {
        const answer = await makeAnswer(challenge, key, now());
        answers.set(serverName(challenge.name), answer);
        return () => selfTest(challenge, answer.der, signal);
      };
      const tests = await settleAll(challenges.map(publish));
      return { check: () => settleAll(tests.map(inTurn)) };
    },

    async cleanUp(_route, challenges) {
      for (const { name } of challenges) answers.delete(serverName(name));
      await listeners.release(challenges.map(({ token }) => token));
    },

    close: () => listeners.close(),
  };
}

/** It has no certificate of its own, so a handshake for any other name fails. */
function answerServer(answers: Map<string, Answer>): Server {
  return createServer(
    {
      ALPNProtocols: [PROTOCOL],
      SNICallback: (name, done) => done(null, answers.get(name.toLowerCase().replace(/\.$/, ""))?.context),
    },
    (socket) =>
      socket
        .on("error", () => {})
        .resume()
        .end(),
  );
}
