// tls-alpn-01 (RFC 8737), on port 443 and on ports that a proxy passes such connections to.
import { createServer, type Server } from "node:tls";
import { limiter, settleAll } from "../../base/concurrency.ts";
import type { AcmakeError } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import { generateKey } from "../../pki/keys.ts";
import { Listeners } from "../listeners.ts";
import { PARALLEL_TESTS } from "../reach.ts";
import type { Answers, Challenge, Route, Solver, SolverContext } from "../solver.ts";
import { type Answer, makeAnswer, PROTOCOL, serverName } from "./certificate.ts";
import { selfTest } from "./self-test.ts";

export function createTlsAlpnSolver({ now, report }: SolverContext): Solver {
  /** By SNI name. */
  const served = new Map<string, Answer>();
  const listeners = new Listeners(() => answerServer(served));
  const inTurn = limiter(PARALLEL_TESTS);

  /** Gives an error if no port can be had. */
  async function holdPorts(
    { file, challenge: { tlsAlpnPorts } }: Route,
    tokens: string[],
  ): Promise<AcmakeError | undefined> {
    const port443 = await listeners.hold(":443", tokens);
    const failures: AcmakeError[] = [];
    for (const port of tlsAlpnPorts) {
      const error = await listeners.hold(port, tokens);
      if (error)
        failures.push(error.with({ subject: file, message: `request.challenge.tls-alpn-ports: ${error.message}` }));
    }
    if (port443 && failures.length === tlsAlpnPorts.length) {
      const hint = `free port 443, or have its server pass ${PROTOCOL} connections to request.challenge.tls-alpn-ports`;
      return failures[0] ?? port443.with({ hint });
    }
    for (const error of failures) warn(report, error);
    return undefined;
  }

  function answers(route: Route, challenges: Challenge[]): Answers {
    const tokens = challenges.map(({ token }) => token);
    let noPort: AcmakeError | undefined;
    let published: { challenge: Challenge; answer: Answer }[] = [];
    return {
      async publish() {
        noPort = await holdPorts(route, tokens);
        if (noPort) return;
        const key = await generateKey({ type: "ecdsa", curve: "nistp256" });
        published = await settleAll(
          challenges.map(async (challenge) => ({ challenge, answer: await makeAnswer(challenge, key, now()) })),
        );
        for (const { challenge, answer } of published) served.set(serverName(challenge.name), answer);
      },

      async test(signal) {
        const error = noPort;
        if (error) return challenges.map(() => ({ status: "unavailable", error }));
        return settleAll(
          published.map(({ challenge, answer }) => inTurn(() => selfTest(challenge, answer.der, signal))),
        );
      },

      async remove() {
        for (const { name } of challenges) served.delete(serverName(name));
        await listeners.release(tokens);
      },
    };
  }

  return { answers, close: () => listeners.close() };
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
