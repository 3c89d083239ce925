// The lines that have a server present a certificate. What is not configuration is a comment, so all can be pasted.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { findProgram, runChild } from "../base/child.ts";
import { AcmakeError } from "../base/error.ts";
import { findHolder } from "../base/sockets.ts";
import { abridge, shellWord } from "../base/text.ts";
import { SECOND } from "../base/time.ts";
import { isIp, isWildcard, toName, withoutWildcard } from "../pki/names.ts";
import { challengesOf, firstType, type Install, type Target } from "../target/target.ts";
import { readOrEmpty } from "./host.ts";
import { asRoot, hasDebianApache, isWebServer, type Server, serviceCommand, TITLES } from "./servers.ts";
import { commandFor, type Location } from "./services.ts";

/** A link in live/, and what a server needs to know of it. */
export interface Served extends Location {
  link: string;
  /** Those that the server is to answer for. */
  names: string[];
  label: string;
  /** False where the key is held elsewhere. */
  hasKey: boolean;
  copies: Install[];
  /** Its names are proved by http-01. */
  usesPort80: boolean;
}

/** Without a target, the link's name is all that is known. */
export function servedAt(location: Location, link: string, target: Target | undefined, hasKey: boolean): Served {
  const { names = [toName(link) ?? link.replace(/:[^:]*$/, "")], label = "", install: copies = [] } = target ?? {};
  const usesPort80 = target !== undefined && challengesOf(target).some((each) => firstType(each) === "http-01");
  return { usesPort80, stateDir: location.stateDir, hookDirs: location.hookDirs, link, names, label, hasKey, copies };
}

interface Recipe {
  /** Where the lines go. */
  place: string;
  lines: string;
  /** How to add it to a certificate with another type of key, which is what a label is mostly for. */
  beside: string;
  /** What makes them count. */
  commands: string[];
}

const RECIPES: Record<Server, (served: Served) => Recipe | Promise<Recipe>> = {
  nginx,
  apache,
  haproxy,
  postfix,
  dovecot,
};

export async function tlsLines(server: Server, served: Served): Promise<string> {
  // Each server would need its own escapes for these, and some have none.
  if (/["'\\$#%;{}\p{Cc}]/u.test(served.stateDir)) {
    throw new AcmakeError("bad-input", `${TITLES[server]} may read this path as more than a path`, {
      subject: served.stateDir,
      hint: "make a symlink to it with a plain name, and give that to --state",
    });
  }
  const { place, lines, beside, commands } = await RECIPES[server](served);
  const notes = [
    place,
    ...(served.label ? [`To present it beside a certificate with another type of key,\n${beside}.`] : []),
    ...(served.hasKey ? [] : [`The key is held elsewhere: put its path in place of ${OWN_KEY}.`]),
  ];
  // Until now acmake could listen on port 80 itself.
  const losesPort = isWebServer(server) && served.usesPort80 && !findHolder(80);
  const afterwards = [
    `Then run: ${commands.join(" && ")}`,
    ...(losesPort ? [`Once it holds port 80, renewals need its help: run ${commandFor(served, "quickstart")}`] : []),
  ];
  return [...notes.map(comment), lines, ...afterwards.map(comment)].join("\n");
}

const OWN_KEY = "/path/to/key";

const comment = (text: string): string => text.replace(/^/gm, "# ");
const quoted = (path: string): string => (path.includes(" ") ? `"${path}"` : path);
const chainOf = ({ stateDir, link }: Served): string => join(stateDir, "live", link, "fullchain");
const keyOf = ({ stateDir, link, hasKey }: Served): string =>
  hasKey ? join(stateDir, "live", link, "privkey") : OWN_KEY;

/** A server that is told to listen on IPv6 where there is none refuses to start. */
const hasIpv6 = (): boolean => readOrEmpty("/proc/self/net/if_inet6") !== "";

function nginx(served: Served): Recipe {
  return {
    place: `Add this to the server block that serves ${abridge(served.names)}
(on Debian, in /etc/nginx/sites-enabled), in place of any older certificate.
If that block is for another site's HTTPS, or only redirects, start a new one
with: server_name ${served.names.filter((name) => !isIp(name)).join(" ") || "_"};`,
    lines: `listen 443 ssl;${hasIpv6() ? "\nlisten [::]:443 ssl;" : ""}
ssl_certificate ${quoted(chainOf(served))};
ssl_certificate_key ${quoted(keyOf(served))};`,
    beside: "keep what is there, and add only the two ssl_certificate lines",
    commands: [asRoot("nginx -t"), serviceCommand("reload", "nginx")],
  };
}

function apache(served: Served): Recipe {
  // ServerName takes no wildcard.
  const name = served.names.find((each) => !isWildcard(each)) ?? withoutWildcard(served.names[0] ?? "");
  const bracketed = (host: string): string => (host.includes(":") ? `[${host}]` : host);
  const aliases = served.names.filter((each) => each !== name).map((each) => `\n    ServerAlias ${bracketed(each)}`);
  const directory = hasDebianApache() ? "/etc/apache2/sites-enabled" : "/etc/httpd/conf.d";
  return {
    place: `Save this as ${directory}/${name}-${served.label || "tls"}.conf,
or put the SSL lines in the site's virtual host on port 443, if it has one.
A new one inherits nothing from port 80. Copy in that site's DocumentRoot,
ProxyPass and access rules, or it serves the default directory to everyone.`,
    lines: `<VirtualHost *:443>
    ServerName ${bracketed(name)}${aliases.join("")}
    # The site's own lines go here, but no redirect to HTTPS.
    SSLEngine on
    SSLCertificateFile ${quoted(chainOf(served))}
    SSLCertificateKeyFile ${quoted(keyOf(served))}
</VirtualHost>`,
    beside: "add only the two SSLCertificate lines to the virtual host that has that one",
    commands: [...(hasDebianApache() ? [asRoot("a2enmod ssl")] : []), serviceCommand("restart", "apache")],
  };
}

/** HAProxy wants the key and the chain in one file: the one that the haproxy hook writes, or a copy. */
function haproxy(served: Served): Recipe {
  const { stateDir, link, copies, hasKey } = served;
  const byHook = join(stateDir, "haproxy", link);
  const copy = copies.find(({ contents }) => contents.includes("privkey") && contents.includes("fullchain"));
  const existing = existsSync(byHook) ? byHook : copy?.path;
  const path = existing ?? `/etc/haproxy/certs/${link}.pem`;
  const make = hasKey
    ? `First run: ${addCopy(served, path)}`
    : `Have a hook join ${OWN_KEY} and ${chainOf(served)} there.`;
  return {
    place: [
      ...(existing ? [] : [`HAProxy needs the key and the chain in one file, ${path}.`, make]),
      "Add this to the frontend in /etc/haproxy/haproxy.cfg.",
      "If that binds port 443 already, add only the crt part.",
    ].join("\n"),
    lines: `    bind ${hasIpv6() ? ":::443 v4v6" : ":443"} ssl crt ${shellWord(path)}`,
    beside: "keep the crt that is there, and add this one after it",
    commands: [serviceCommand("reload", "haproxy")],
  };
}

/** A list that is set replaces the old one, so the command repeats the copies that the target has. */
function addCopy(served: Served, path: string): string {
  const { names, label, copies } = served;
  const kept = copies.map(({ mode, ...rest }) => ({ ...rest, mode: mode?.toString(8).padStart(4, "0") }));
  const install = JSON.stringify([...kept, { path, contents: ["privkey", "fullchain"] }]);
  return commandFor(served, "want", ...names, ...(label ? ["--label", label] : []), "--set", `install=${install}`);
}

function postfix(served: Served): Recipe {
  return {
    place: "Put this in /etc/postfix/main.cf,\nin place of any such lines and of smtpd_tls_chain_files.",
    lines: `smtpd_tls_cert_file = ${chainOf(served)}
smtpd_tls_key_file = ${keyOf(served)}
# Keep "encrypt" if you have that.
smtpd_tls_security_level = may`,
    beside: "list each key and then its chain in smtpd_tls_chain_files instead",
    commands: [serviceCommand("reload", "postfix")],
  };
}

/** Dovecot 2.4 has renamed the settings, and refuses the old names. */
async function dovecot(served: Served): Promise<Recipe> {
  const version = findProgram("dovecot") && (await runChild("dovecot", ["--version"], { timeout: 10 * SECOND })).stdout;
  const isOld = /^2\.[0-3]\./.test(version ?? "");
  const [chain, key] = isOld ? ["ssl_cert = <", "ssl_key = <"] : ["ssl_server_cert_file = ", "ssl_server_key_file = "];
  return {
    place: `For Dovecot ${isOld ? "2.3" : "2.4"}, put this in /etc/dovecot/conf.d/10-ssl.conf,\nin place of any such lines.`,
    lines: `${chain}${chainOf(served)}\n${key}${keyOf(served)}`,
    beside: `give these paths to ${isOld ? "ssl_alt_cert and ssl_alt_key" : "ssl_server_alt_cert_file and ssl_server_alt_key_file"} instead`,
    commands: [serviceCommand("reload", "dovecot")],
  };
}
