// lego's "HTTP request" protocol.
import { anything, createApi } from "../api.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

export function httpreq(settings: SettingsOf<"httpreq">, context: ProviderContext): Provider {
  const { url, username = "", "password-file": passwordFile } = settings;
  const password = passwordFile ? context.secret(passwordFile, "password-file") : "";
  const basic = Buffer.from(`${username}:${password}`).toString("base64");
  const api = createApi(context, {
    name: "the httpreq service",
    url,
    headers: username || password ? { authorization: `Basic ${basic}` } : {},
    secrets: password ? [basic, password] : [],
    credentialsHint: `check request.challenge.dns.username and ${passwordFile ?? "password-file"}`,
  });
  const post = async (path: string, { challenge, name, value }: TxtRecord, signal: AbortSignal): Promise<void> => {
    const fqdn = settings.name === "domain" ? challenge.name : `${name}.`;
    await api({ method: "POST", path, body: { fqdn, value }, expect: anything }, signal);
  };
  return {
    capacity: "unknown",
    add: (record, signal) => post("/present", record, signal),
    remove: (record, signal) => post("/cleanup", record, signal),
  };
}
