import { decode, encode } from "dns-packet";
import fc from "fast-check";
import { expect, test } from "vitest";
import { answer } from "../../src/challenge/dns/name-server.ts";

const NAME = "_acme-challenge.example.com";
const VALUE = "v".repeat(43);
const records = new Map([[NAME, new Set([VALUE])]]);
const seeded = { seed: 53, numRuns: 2000 };

const edns = (fields = {}) => [{ type: "OPT", name: ".", udpPayloadSize: 4096, ...fields }];
const query = (name, type = "TXT", more = {}) => encode({ id: 7, flags: 256, questions: [{ name, type }], ...more });
const ask = (bytes, known = records, transport = "udp") => decode(answer(bytes, known, transport));

const damaged = fc
  .tuple(fc.array(fc.tuple(fc.nat(60), fc.nat(255)), { maxLength: 4 }), fc.nat(90))
  .map(([changes, length]) => {
    const bytes = query(NAME, "TXT", { additionals: edns() });
    for (const [at, byte] of changes) bytes[at] = byte;
    return bytes.subarray(0, length);
  });
const noise = fc.uint8Array({ maxLength: 200, size: "max" }).map((bytes) => Buffer.from(bytes));

test("any bytes get silence or a well-formed reply, which is no larger unless it has the challenge", () => {
  fc.assert(
    fc.property(fc.oneof(damaged, noise), (bytes) => {
      const reply = answer(bytes, records, "udp");
      expect(reply === undefined).toBe(bytes.length < 12 || bytes[2] >= 0x80);
      if (!reply) return;
      const { id, flag_qr, flag_ra, answers, questions } = decode(reply);
      expect({ id, flag_qr, flag_ra }).toEqual({ id: bytes.readUInt16BE(), flag_qr: true, flag_ra: false });
      if (answers.length > 0) expect(questions[0].name.toLowerCase()).toBe(NAME);
      else expect(reply.length).toBeLessThanOrEqual(bytes.length);
      expect(answer(reply, records, "udp")).toBeUndefined();
    }),
    seeded,
  );
});

test("the challenge name is answered in any letter case, which is repeated", () => {
  fc.assert(
    fc.property(fc.mixedCase(fc.constant(NAME)), (name) => {
      expect(ask(query(name))).toMatchObject({
        rcode: "NOERROR",
        flag_aa: true,
        questions: [{ name }],
        answers: [{ name, type: "TXT", data: [Buffer.from(VALUE)] }],
      });
    }),
    { ...seeded, numRuns: 100 },
  );
});

test("every other name is refused, although recursion is asked for", () => {
  const near = fc.constantFrom("example.com", `a.${NAME}`, `${NAME}.org`, `x${NAME}`, ".");
  fc.assert(
    fc.property(fc.oneof(fc.domain(), near), fc.constantFrom("TXT", "A", "NS", "ANY"), (name, type) => {
      expect(ask(query(name, type))).toMatchObject({ rcode: "REFUSED", flag_aa: false, flag_ra: false, answers: [] });
    }),
    { ...seeded, numRuns: 200 },
  );
});

test("other types have no data; transfers, updates and later EDNS versions are turned away", () => {
  expect(ask(query(NAME, "A"))).toMatchObject({ rcode: "NOERROR", flag_aa: true, answers: [] });
  expect(ask(query(NAME, "AXFR")).rcode).toBe("REFUSED");
  expect(ask(query(NAME, "SOA", { flags: 5 << 11 })).rcode).toBe("NOTIMP");
  const later = ask(query(NAME, "TXT", { additionals: edns({ ednsVersion: 1 }) }));
  expect(later).toMatchObject({ answers: [], additionals: [{ extendedRcode: 1 }] });
});

test("what does not fit in a datagram is truncated, and whole over TCP", () => {
  const holding = (count) =>
    new Map([[NAME, new Set(Array.from({ length: count }, (_, at) => `${at}`.padEnd(43, "v")))]]);
  const large = query(NAME, "TXT", { additionals: edns() });
  expect(ask(query(NAME), holding(10))).toMatchObject({ flag_tc: true, answers: [] });
  expect(ask(large, holding(10)).answers).toHaveLength(10);
  expect(ask(large, holding(50))).toMatchObject({ flag_tc: true, answers: [] });
  expect(ask(large, holding(50), "tcp").answers).toHaveLength(50);
});
