import type { Prompter } from "../base/prompt.ts";
import type { DnsSettings } from "../target/dns-schema.ts";
import { COMMON_DNS_KEYS } from "../target/dns-schema.ts";
import type { Changes } from "../target/edit.ts";
import { askAcmeSh } from "./ask-acme-sh.ts";
import { CHECKS } from "./checks.ts";
import { unanswered } from "./interview.ts";

type Provider = NonNullable<DnsSettings["provider"]>;

interface Setting {
  key: string;
  message: string;
  check: keyof typeof CHECKS;
  optional?: boolean;
}

const API: Setting = { key: "url", message: "The URL of its API:", check: "url" };

const PROVIDERS: { value: Provider; label: string; settings: Setting[] }[] = [
  {
    value: "rfc2136",
    label: "Dynamic updates to BIND or Knot",
    settings: [
      { key: "server", message: "The primary name server, as HOST or HOST:PORT:", check: "text" },
      { key: "key-file", message: "The file with the TSIG key:", check: "file" },
    ],
  },
  {
    value: "cloudflare",
    label: "Cloudflare",
    settings: [{ key: "token-file", message: "The file with the API token:", check: "file" }],
  },
  {
    value: "powerdns",
    label: "PowerDNS",
    settings: [API, { key: "api-key-file", message: "The file with the API key:", check: "file" }],
  },
  {
    value: "acme-dns",
    label: "An acme-dns server",
    settings: [API, { key: "credentials-file", message: "The file to keep its credentials in:", check: "path" }],
  },
  {
    value: "httpreq",
    label: "An endpoint for lego's httpreq",
    settings: [
      API,
      { key: "username", message: "The user name (optional):", check: "text", optional: true },
      { key: "password-file", message: "The file with the password (optional):", check: "file", optional: true },
    ],
  },
  {
    value: "lexicon",
    label: "Another DNS service, through lexicon",
    settings: [
      { key: "service", message: "lexicon's name for the service:", check: "text" },
      { key: "config-dir", message: "The directory with lexicon.yml (optional):", check: "file", optional: true },
    ],
  },
  { value: "listen", label: "This host answers for a delegated _acme-challenge name", settings: [] },
  {
    value: "exec",
    label: "A script written for lego",
    settings: [{ key: "command", message: "The path of the script:", check: "file" }],
  },
  { value: "hooks", label: "A hook written for acmetool", settings: [] },
  { value: "manual", label: "By hand, at every renewal", settings: [] },
  { value: "acme.sh", label: "Nearly any DNS host, through acme.sh's scripts", settings: [] },
];

export async function askDns(prompter: Prompter, current: DnsSettings): Promise<Changes> {
  const id = "acmake-quickstart-dns-provider";
  const message = "How are DNS records published?";
  const provider =
    (await prompter.select({ id, message, choices: PROVIDERS, initial: current.provider })) ??
    current.provider ??
    unanswered(id);

  const known = new Map<string, unknown>(provider === current.provider ? Object.entries(current) : []);
  const stale =
    provider === current.provider ? [] : Object.keys(current).filter((key) => !COMMON_DNS_KEYS.includes(key));
  const answers = new Map<string, string | undefined>(stale.map((key) => [key, undefined]));
  answers.set("provider", provider);
  for (const { key, message, check, optional } of PROVIDERS.find(({ value }) => value === provider)?.settings ?? []) {
    const id = `acmake-quickstart-dns-${key}`;
    const initial = known.get(key)?.toString();
    const validate = (answer: string): string | undefined => (optional && !answer ? undefined : CHECKS[check](answer));
    const answer = (await prompter.text({ id, message, initial, validate })) ?? initial;
    answers.set(key, answer || (optional ? undefined : unanswered(id)));
  }
  if (provider === "acme.sh") {
    const settings = await askAcmeSh(prompter, current.provider === provider ? current : {});
    for (const [key, value] of Object.entries(settings)) answers.set(key, value);
  }
  return Object.fromEntries([...answers].map(([key, value]) => [`request.challenge.dns.${key}`, value]));
}
