import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";

export const DEFAULT_PROVIDER = "https://acme-v02.api.letsencrypt.org/directory";
const LETSENCRYPT_STAGING = "https://acme-staging-v02.api.letsencrypt.org/directory";
const GOOGLE_STAGING = "https://dv.acme-v02.test-api.pki.goog/directory";

/** The CAs that can be given by name, and their directory URLs. */
export const PROVIDERS: ReadonlyMap<string, string> = new Map([
  ["letsencrypt", DEFAULT_PROVIDER],
  ["letsencrypt-staging", LETSENCRYPT_STAGING],
  ["zerossl", "https://acme.zerossl.com/v2/DV90"],
  ["google", "https://dv.acme-v02.api.pki.goog/directory"],
  ["google-staging", GOOGLE_STAGING],
]);

/** Hosts that served ACME v1, and the directories that took their place. */
const SUCCESSORS: ReadonlyMap<string, string> = new Map([
  ["acme-v01.api.letsencrypt.org", DEFAULT_PROVIDER],
  ["acme-staging.api.letsencrypt.org", LETSENCRYPT_STAGING],
]);

const LOOPBACK = /^(?:localhost|127\.\d+\.\d+\.\d+|\[::1\])$/;

/** The one spelling of a CA's directory URL. */
export function resolveProvider(nameOrUrl: string): string {
  const text = nameOrUrl.trim();
  const named = PROVIDERS.get(text.toLowerCase());
  if (named) return named;
  if (!/^https?:\/\/\S+$/i.test(text) || !URL.canParse(text)) throw unknownProvider(text);

  const url = new URL(text);
  if (url.username || url.password) {
    throw new AcmakeError("bad-input", "a provider's URL cannot hold a user name or password", {
      hint: "remove them; a CA that needs credentials takes request.account.eab",
    });
  }
  if (url.protocol === "http:" && !LOOPBACK.test(url.hostname)) {
    throw new AcmakeError("bad-input", "a provider must be reached over https, unless it is on loopback", {
      hint: `did you mean ${url.href.replace("http:", "https:")}?`,
    });
  }
  url.hash = "";
  return SUCCESSORS.get(url.host) ?? url.href;
}

/** Whether a URL (a directory, or an order) is at a test CA whose certificates no browser trusts. */
export function isStaging(url: string): boolean {
  if (!URL.canParse(url)) return false;
  const { host, origin } = new URL(url);
  const current = SUCCESSORS.get(host) ?? `${origin}/`;
  return [LETSENCRYPT_STAGING, GOOGLE_STAGING].some((staging) => staging.startsWith(current));
}

function unknownProvider(text: string): AcmakeError {
  const names = [...PROVIDERS.keys()];
  const lacksScheme = /^[\w.-]+(?::\d+)?\/\S*$/.test(text);
  const guess = lacksScheme
    ? `https://${text}`
    : (nearest(text, names) ?? names.find((name) => name.endsWith(`-${text}`)));
  return new AcmakeError("bad-input", `unknown provider ${JSON.stringify(text.slice(0, 80))}`, {
    hint: guess ? `did you mean ${guess}?` : `give the URL of an ACME directory, or one of ${names.join(", ")}`,
  });
}
