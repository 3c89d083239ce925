import { execFileSync, spawnSync } from "node:child_process";
import { KeyObject, sign, X509Certificate } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ariId, certificateFacts } from "../../src/pki/certificate.ts";
import { encodeKey, generateKey, keyId, parseKey } from "../../src/pki/keys.ts";
import { crlUrl, findRevoked } from "../../src/pki/revocation.ts";
import * as x509 from "../../src/pki/x509.ts";
import { createCsr, parseCsr, selfSigned } from "../../src/pki/x509.ts";
import { createAuthority, createKey, stateId } from "../lab/pki.ts";

const key = createKey();
const dates = { notBefore: Date.UTC(2027, 0), notAfter: Date.UTC(2027, 1) };

/** OpenSSL's reading of a request, with its verdict on the signature. */
function describeCsr(input) {
  const { stdout, stderr } = spawnSync("openssl", ["req", "-inform", "DER", "-noout", "-text", "-verify"], { input });
  return `${stdout}${stderr}`;
}

describe("certificate requests", () => {
  test.each([
    { type: "rsa", size: 2048 },
    { type: "ecdsa", curve: "nistp256" },
    { type: "ecdsa", curve: "nistp384" },
    { type: "ecdsa", curve: "nistp521" },
  ])("OpenSSL accepts one signed with %o", async (spec) => {
    const text = describeCsr(await createCsr(await generateKey(spec), ["a.test", "*.a.test"]));
    expect(text).toContain("verify OK");
    expect(text).toMatch(/Subject: CN ?= ?a.test\n/);
    expect(text).toContain("DNS:a.test, DNS:*.a.test");
    expect(text).not.toContain("status_request");
  });

  test.each([`${"a".repeat(60)}.test`, "192.0.2.1", "2001:db8::1"])("%s is not made a common name", async (name) => {
    const der = await createCsr(key, [name]);
    expect(describeCsr(der)).toMatch(/Subject: *\n/);
    expect(parseCsr(der, "csr").names).toEqual([name]);
  });

  test.each(["-conv_form compressed", "-param_enc explicit"])("a key saved with %s is the same key", async (form) => {
    const saved = execFileSync("openssl", ["ec", ...form.split(" ")], { input: encodeKey(key), stdio: "pipe" });
    const odd = parseKey(saved.toString(), "key");
    expect([keyId(odd), parseCsr(await createCsr(odd, ["a.test"]), "csr").keyId]).toEqual([stateId(key), stateId(key)]);
  });

  test("every form of IPv6 address survives", async () => {
    const names = ["::1", "2001:db8::", "2001:db8:0:1:1:1:1:1", "2001:0:0:1::1", "::ffff:c000:201"];
    const text = describeCsr(await createCsr(key, names));
    expect(text.match(/(?<=IP Address:)[\w:]+/g)).toEqual([
      "0:0:0:0:0:0:0:1",
      "2001:DB8:0:0:0:0:0:0",
      "2001:DB8:0:1:1:1:1:1",
      "2001:0:0:1:0:0:0:1",
      "0:0:0:0:0:FFFF:C000:201",
    ]);
    expect(parseCsr(await createCsr(key, names), "csr").names).toEqual(names);
  });

  test("must-staple is asked for", async () => {
    expect(describeCsr(await createCsr(key, ["a.test"], { mustStaple: true }))).toContain("status_request");
  });

  test("one of 1,000 names is read back from DER, and from PEM however it was saved", async () => {
    const names = Array.from({ length: 1000 }, (_, n) => `site${n}.test`);
    const der = await createCsr(key, names);
    const pem = execFileSync("openssl", ["req", "-inform", "DER", "-text"], { input: der }).toString();
    const windows = Buffer.from(`\ufeff${pem.replaceAll("\n", "\r\n").replace(/CERTIFICATE/g, "NEW $&")}`, "utf16le");
    for (const bytes of [der, Buffer.from(pem), windows]) {
      expect(parseCsr(bytes, "csr")).toEqual({
        der,
        names,
        key: { type: "ecdsa", curve: "nistp256" },
        mustStaple: false,
        keyId: keyId(key),
      });
    }
  });

  test("anything else is refused by name", async () => {
    const certificate = new X509Certificate(await selfSigned(key, ["a.test"], dates));
    for (const bytes of [Buffer.alloc(0), Buffer.from(certificate.toString()), certificate.raw]) {
      expect(() => parseCsr(bytes, "x.csr")).toThrow(expect.objectContaining({ code: "bad-input", subject: "x.csr" }));
    }
    const nameless = await x509.Pkcs10CertificateRequestGenerator.create({
      ...(await x509.signer(key)),
      name: "CN=Web Server",
    });
    expect(() => parseCsr(new Uint8Array(nameless.rawData), "x.csr")).toThrow("names no host");
  });
});

test("a self-signed certificate has the names, dates and key asked for", async () => {
  const certificate = new X509Certificate(await selfSigned(key, ["a.test", "::1"], dates));
  expect(certificateFacts(certificate)).toMatchObject({ names: ["a.test", "::1"], keyId: keyId(key), ...dates });
  expect(certificate.verify(certificate.publicKey)).toBe(true);
});

test("the ARI identifier is that of the example in RFC 9773", async () => {
  const example = await x509.X509CertificateGenerator.createSelfSigned({
    ...(await x509.signer(key)),
    serialNumber: "0087654321",
    extensions: [new x509.AuthorityKeyIdentifierExtension("69885B6B87464041E1B37B847BA0AE2CDE01C8D4")],
  });
  expect(ariId(new X509Certificate(example.toString()))).toBe("aYhba4dGQEHhs3uEe6CuLN4ByNQ.AIdlQyE");
  expect(ariId(new X509Certificate(await selfSigned(key, ["a.test"], dates)))).toBeUndefined();
});

describe("revocation lists", async () => {
  const authority = await createAuthority();
  const issuer = new X509Certificate(authority.root);
  const extensions = [new x509.CRLDistributionPointsExtension(["ldap://ca.test/crl", "http://ca.test/1.crl"])];
  const issue = async (serial) =>
    new X509Certificate(await authority.issue({ names: ["a.test"], key, serial, extensions }));
  const [low, high] = [await issue("1234"), await issue("8765")];
  const list = (serials, { signingKey } = authority) =>
    x509.X509CrlGenerator.create({
      issuer: "CN=Lab Root",
      entries: serials.map((serialNumber) => ({ serialNumber, reason: 1 })),
      signingKey,
      signingAlgorithm: { name: "ECDSA", hash: "SHA-256" },
    }).then((crl) => Buffer.from(crl.rawData));

  test("a certificate names its list", () => {
    expect([crlUrl(low), crlUrl(issuer)]).toEqual(["http://ca.test/1.crl", undefined]);
  });

  test("only listed serial numbers are found, in DER or PEM", async () => {
    const input = await list(["12", "008765", "123456"]);
    for (const crl of [input, execFileSync("openssl", ["crl", "-inform", "DER", "-text"], { input })]) {
      expect([...findRevoked(crl, issuer, [low, high]).keys()].map((each) => each.serialNumber)).toEqual(["8765"]);
    }
    expect(findRevoked(await list([]), issuer, [low, high]).size).toBe(0);
  });

  test("a list that another key signed, or that was altered or cut off, is refused", async () => {
    const forged = await list(["1234"], await createAuthority());
    expect(() => findRevoked(forged, issuer, [low])).toThrow("not signed by");
    const crl = await list(["1235"]);
    const altered = Buffer.from(crl.toString("hex").replace("02021235", "02021234"), "hex");
    expect(() => findRevoked(altered, issuer, [low])).toThrow("not signed by");
    const cutOff = fc.nat(crl.length - 1).map((length) => crl.subarray(0, length));
    fc.assert(
      fc.property(fc.oneof(cutOff, fc.uint8Array().map(Buffer.from)), (bytes) => {
        expect(() => findRevoked(bytes, issuer, [low])).toThrow(expect.objectContaining({ code: "bad-reply" }));
      }),
      { seed: 1 },
    );
  });

  test("the last entry of a list of 64 MiB is found", () => {
    const hex = (text) => Buffer.from(text, "hex");
    const wrap = (tag, ...parts) => {
      const contents = Buffer.concat(parts);
      return Buffer.concat([hex(`${tag}84${contents.length.toString(16).padStart(8, "0")}`), contents]);
    };
    const date = `170d${Buffer.from("270101000000Z").toString("hex")}`;
    const algorithm = hex("300a06082a8648ce3d040302");
    const filler = Buffer.alloc(37 * 1_810_000, `30230212${"01".repeat(18)}${date}`, "hex");
    const signed = wrap("30", algorithm, wrap("30"), hex(date), wrap("30", filler, hex(`301302021234${date}`)));
    const signature = sign("sha256", signed, KeyObject.from(authority.signingKey));
    const crl = wrap("30", signed, algorithm, wrap("03", hex("00"), signature));
    expect([...findRevoked(crl, issuer, [low, high]).keys()].map((each) => each.serialNumber)).toEqual(["1234"]);
  });
});
