import { mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { cpus } from "node:os";
import { afterAll, test } from "vitest";
import {
  ACMAKE,
  isListening,
  labTls,
  NODE,
  PEBBLE_TERMS,
  run,
  start,
  startDns,
  startPebble,
  write,
} from "../lab/index.ts";
import { seed } from "../lab/seed.ts";
import { compare, measure, show } from "./measure.ts";
import { startRelay } from "./relay.ts";

await startDns();
// Without Pebble's dice, every client gets the same work.
const pebble = await startPebble({ keyAlgorithm: "rsa", env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" } });
const provider = `https://localhost:${await startRelay(pebble.ownPort, 50)}/dir`;
console.log(`Node ${(await run([NODE, "-v"])).stdout.trim()}, ${cpus().length} × ${cpus()[0].model}`);

// On a real disk, because the lab's own directories are in memory, where fsync is free.
const disk = mkdtempSync("/var/tmp/acmake-bench-");
afterAll(() => rmSync(disk, { recursive: true }), 600_000);
mkdirSync(`${disk}/hooks`);

const trust = { LEGO_CA_CERTIFICATES: labTls.rootFile, REQUESTS_CA_BUNDLE: labTls.rootFile };
const responses = write(`${disk}/responses`, { "acme-enter-email": "", [`acme-agreement:${PEBBLE_TERMS}`]: true });
let serial = 0;
const names = (count) => Array.from({ length: count }, () => `host${serial++}.test`);

function newState() {
  const state = mkdtempSync(`${disk}/state-`);
  write(`${state}/conf/target`, { request: { provider, key: { type: "ecdsa" }, account: { "agree-terms": true } } });
  return state;
}

const acmake = (state, args) => `${NODE} ${ACMAKE} --batch --state ${state} --hooks ${disk}/hooks ${args}`;
const acmetool = (state, args) =>
  `acmetool --batch --response-file ${responses} --state ${state} --hooks ${disk}/hooks ${args}`;
const lego = (state, domains) =>
  `lego --path ${state} -s ${provider} -a -m a@b.test -k ec256 --http ${domains.map((name) => `-d ${name}`).join(" ")} run`;
const certbot = (state, domains) =>
  `certbot certonly -n --standalone --agree-tos -m a@b.test --server ${provider} -d ${domains} ` +
  `--config-dir ${state} --work-dir ${state} --logs-dir ${state}`;

/** Measures commands, one after another, that must end with this many more certificates. */
async function issuing(certificates, ...commands) {
  const requests = () => pebble.log().split("-> calling handler()").length;
  const before = { issued: pebble.issued(), requests: requests() };
  const total = { seconds: 0, megabytes: 0 };
  for (const command of commands) {
    const { seconds, megabytes } = await measure(command, trust);
    Object.assign(total, { seconds: total.seconds + seconds, megabytes: Math.max(total.megabytes, megabytes) });
  }
  if (pebble.issued() - before.issued !== certificates) throw new Error(`not ${certificates} issued by ${commands[0]}`);
  return { ...total, requests: (requests() - before.requests) / certificates };
}

test("first certificate", async () => {
  const results = {
    ...(await compare(9, {
      acmake: () => issuing(1, acmake(newState(), `want ${names(1)}`)),
      lego: () => issuing(1, lego(newState(), names(1))),
    })),
    ...(await compare(3, {
      certbot: () => issuing(1, certbot(newState(), names(1))),
      acmetool: () => issuing(1, acmetool(newState(), `want ${names(1)}`)),
    })),
  };
  show("First certificate, new account", results, { "acmake / lego": results.acmake.seconds / results.lego.seconds });
});

test("100 targets", async () => {
  const results = {
    ...(await compare(5, {
      acmake() {
        const state = newState();
        for (const name of names(100)) write(`${state}/desired/${name}`, "");
        return issuing(100, acmake(state, "reconcile"));
      },
    })),
    ...(await compare(1, {
      "lego, 100 runs"() {
        const state = newState();
        return issuing(100, ...names(100).map((name) => lego(state, [name])));
      },
    })),
  };
  show("100 new one-name targets", results, {
    "lego / acmake": results["lego, 100 runs"].seconds / results.acmake.seconds,
  });
});

test("100 names", async () => {
  const results = await compare(3, {
    acmake: () => issuing(1, acmake(newState(), `want ${names(100).join(" ")}`)),
    lego: () => issuing(1, lego(newState(), names(100))),
    certbot: () => issuing(1, certbot(newState(), names(100))),
  });
  show("One order of 100 names", results, { "lego / acmake": results.lego.seconds / results.acmake.seconds });
});

const seeded = new Map();

/** A directory with an account and `count` satisfied targets, on which acmake has run before. */
async function settled(count) {
  if (!seeded.has(count)) {
    const state = newState();
    await issuing(1, acmake(state, `want ${names(1)}`));
    await seed(state, count - 1, { provider });
    for (let runs = 0; runs < 2; runs++) await measure(acmake(state, "reconcile"));
    seeded.set(count, state);
  }
  return seeded.get(count);
}

test("nothing due, 1 target", async () => {
  const state = await settled(1);
  const results = await compare(41, {
    acmake: () => measure(acmake(state, "reconcile")),
    "bare node": () => measure(`${NODE} ${write(`${disk}/empty.cjs`, "")}`),
    acmetool: () => measure(acmetool(state, "reconcile")),
  });
  show("Nothing due, 1 target", results, { "acmake / node": results.acmake.seconds / results["bare node"].seconds });
});

test("nothing due, many targets", async () => {
  const [small, large] = [await settled(1000), await settled(10_000)];
  const withoutCache = (state) => {
    rmSync(`${state}/.acmake/cache`);
    return measure(acmake(state, "reconcile"));
  };
  const results = {
    ...(await compare(9, {
      "acmake, 1,000": () => measure(acmake(small, "reconcile")),
      "acmake, 10,000": () => measure(acmake(large, "reconcile")),
    })),
    ...(await compare(3, {
      "acmake, 1,000, no cache": () => withoutCache(small),
      "acmake, 10,000, no cache": () => withoutCache(large),
      "acmetool, 1,000": () => measure(acmetool(small, "reconcile")),
    })),
  };
  const time = (name) => results[name].seconds;
  show("Nothing due, many targets", results, {
    "acmetool / acmake at 1,000": time("acmetool, 1,000") / time("acmake, 1,000"),
    "10,000 / 1,000": time("acmake, 10,000") / time("acmake, 1,000"),
  });
});

test("one more beside 10,000", async () => {
  const [alone, large] = [newState(), await settled(10_000)];
  await issuing(1, acmake(alone, `want ${names(1)}`));
  const results = await compare(5, {
    "want beside 10,000": () => issuing(1, acmake(large, `want ${names(1)}`)),
    "nothing due, 10,000": () => measure(acmake(large, "reconcile")),
    "want alone": () => issuing(1, acmake(alone, `want ${names(1)}`)),
  });
  const [beside, idle, order] = Object.values(results).map(({ seconds }) => seconds);
  show("One more name beside 10,000", results, { "beside / (nothing due + alone)": beside / (idle + order) });
});

test("redirects", async () => {
  async function serve(command, port) {
    const flags = `--bind 127.0.0.1:${port} --path ${disk}/tokens --service.uid daemon`;
    const server = start(command(newState(), `redirector ${flags}`));
    await server.until(() => isListening(port));
    return async () => {
      const { stdout } = await run(`wrk -t1 -c50 -d1s http://127.0.0.1:${port}/some/page?with=query`);
      const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, "utf8"));
      if (/Non-2xx or 3xx|Socket errors/.test(stdout)) throw new Error(stdout);
      return { rate: Number(/Requests\/sec:\s*([\d.]+)/.exec(stdout)[1]), megabytes: Number(peak[1]) / 1024 };
    };
  }
  // Short turns, because a shared machine's speed drifts from one second to the next.
  const results = await compare(31, { acmake: await serve(acmake, 8080), acmetool: await serve(acmetool, 8081) });
  show("Redirects", results, { "acmake / acmetool": results.acmake.rate / results.acmetool.rate });
});
