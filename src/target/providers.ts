// The CAs that can be given by name, and all that acmake knows of them in advance.
import type { Rates } from "../acme/rates.ts";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { HOUR, MINUTE, SECOND } from "../base/time.ts";
import type { Curve } from "../pki/keys.ts";

export interface KnownProvider {
  name: string;
  /** What people call it. */
  title: string;
  directory: string;
  /** No browser trusts its certificates. */
  staging?: boolean;
  rates?: Rates;
  /** It limits a name's failed validations, so that a run may spend only one. */
  limitsFailedValidations?: boolean;
  policy: IssuancePolicy;
}

/** What a CA is known to refuse or demand. It can go out of date, so `reconcile` asks the CA whatever this says. */
export interface IssuancePolicy {
  /** The only ones that it takes. */
  rsaSizes?: number[];
  curves?: Curve[];
  refusesMustStaple?: boolean;
  /** A wildcard and a name that it covers, in one order. */
  refusesCoveredNames?: boolean;
  /** These two hold for every profile, also for one that is not listed. */
  refusesAddresses?: boolean;
  mostNames?: number;
  profiles?: { name: string; isDefault?: boolean; mostNames: number; takesAddresses?: boolean }[];
  /** Where the external account binding that it demands is to be had. */
  eabFrom?: string;
  needsContact?: boolean;
}

export const DEFAULT_PROVIDER = "https://acme-v02.api.letsencrypt.org/directory";
const LETSENCRYPT_STAGING = "https://acme-staging-v02.api.letsencrypt.org/directory";

/** https://letsencrypt.org/docs/rate-limits/ */
const LETSENCRYPT_BUCKETS: Rates["buckets"] = {
  directory: [40, 40],
  newNonce: [20, 10],
  newAccount: [5, 15],
  newOrder: [300, 200],
  revokeCert: [10, 100],
  renewalInfo: [1000, 100],
  other: [250, 125],
};

/** https://letsencrypt.org/docs/profiles/, and goodkey/good_key.go and ra/ra.go in Boulder */
const LETSENCRYPT_POLICY: IssuancePolicy = {
  rsaSizes: [2048, 3072, 4096],
  curves: ["nistp256", "nistp384"],
  refusesMustStaple: true,
  refusesCoveredNames: true,
  mostNames: 100,
  profiles: [
    { name: "classic", isDefault: true, mostNames: 100 },
    { name: "tlsserver", mostNames: 25 },
    { name: "shortlived", mostNames: 25, takesAddresses: true },
  ],
};

/** As ZeroSSL's users report it. */
const ZEROSSL_RATES: Rates = { overall: [{ requests: 7, per: SECOND }] };

/** https://cloud.google.com/certificate-manager/docs/quotas */
const GOOGLE_RATES: Rates = {
  quotas: {
    newAccount: [
      { requests: 25, per: MINUTE },
      { requests: 100, per: HOUR },
    ],
    newOrder: [{ requests: 100, per: HOUR }],
    authorization: [{ requests: 600, per: MINUTE }],
    challenge: [{ requests: 100, per: MINUTE }],
    certificate: [{ requests: 50, per: MINUTE }],
    revokeCert: [{ requests: 25, per: 30 * SECOND }],
  },
};

/** Addresses: Posh-ACME's comparison of CAs. P-521: https://github.com/acmesh-official/acme.sh/issues/3840 */
const ZEROSSL_POLICY: IssuancePolicy = {
  curves: ["nistp256", "nistp384"],
  refusesAddresses: true,
  eabFrom: "your ZeroSSL account",
};

const GOOGLE_POLICY: IssuancePolicy = { eabFrom: "your Google Cloud project", needsContact: true };

const LETSENCRYPT = {
  policy: LETSENCRYPT_POLICY,
  rates: { buckets: LETSENCRYPT_BUCKETS },
  limitsFailedValidations: true,
};

export const KNOWN: readonly KnownProvider[] = [
  { ...LETSENCRYPT, name: "letsencrypt", title: "Let's Encrypt", directory: DEFAULT_PROVIDER },
  {
    ...LETSENCRYPT,
    name: "letsencrypt-staging",
    title: "Let's Encrypt staging",
    directory: LETSENCRYPT_STAGING,
    staging: true,
    // https://letsencrypt.org/docs/staging-environment/
    rates: { buckets: { ...LETSENCRYPT_BUCKETS, newOrder: [20, 40], other: [20, 20] } },
  },
  {
    name: "zerossl",
    title: "ZeroSSL",
    policy: ZEROSSL_POLICY,
    rates: ZEROSSL_RATES,
    directory: "https://acme.zerossl.com/v2/DV90",
  },
  {
    name: "google",
    title: "Google Trust Services",
    policy: GOOGLE_POLICY,
    rates: GOOGLE_RATES,
    directory: "https://dv.acme-v02.api.pki.goog/directory",
  },
  {
    name: "google-staging",
    title: "Google Trust Services staging",
    policy: GOOGLE_POLICY,
    rates: GOOGLE_RATES,
    directory: "https://dv.acme-v02.test-api.pki.goog/directory",
    staging: true,
  },
];

/** Each name's directory URL. */
export const PROVIDERS: ReadonlyMap<string, string> = new Map(KNOWN.map(({ name, directory }) => [name, directory]));

const BY_HOST = new Map(KNOWN.map((known) => [new URL(known.directory).host, known]));

/** The CA that a URL is at: that of its directory, or of an order. */
export function knownProvider(url: string): KnownProvider | undefined {
  const { host = "" } = URL.parse(url) ?? {};
  const successor = SUCCESSORS.get(host);
  return BY_HOST.get(successor ? new URL(successor).host : host);
}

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
  return knownProvider(url)?.staging ?? false;
}

export function limitsFailedValidations(provider: string): boolean {
  return knownProvider(provider)?.limitsFailedValidations ?? false;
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
