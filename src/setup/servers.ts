// The servers that acmake can print lines for.
import { existsSync } from "node:fs";
import { unique } from "../base/collections.ts";
import { findHolder } from "../base/sockets.ts";
import { isRoot } from "../base/users.ts";
import { hasSystemd } from "./schedulers.ts";

export type Server = "nginx" | "apache" | "haproxy" | "postfix" | "dovecot";

export const TITLES: Record<Server, string> = {
  nginx: "nginx",
  apache: "Apache",
  haproxy: "HAProxy",
  postfix: "Postfix",
  dovecot: "Dovecot",
};

const PROGRAMS = new Map<string | undefined, Server>([
  ["nginx", "nginx"],
  ["apache2", "apache"],
  ["httpd", "apache"],
  ["haproxy", "haproxy"],
  ["postfix", "postfix"],
  ["dovecot", "dovecot"],
]);

const WEB_PORTS = [443, 80];
const MAIL_PORTS = [25, 587, 465, 993, 143, 995, 110];

export const isWebServer = (server: Server): boolean => server !== "postfix" && server !== "dovecot";

export function serverOf(program: string | undefined): Server | undefined {
  return PROGRAMS.get(program);
}

/** Those that hold one of their usual ports, the likeliest to serve `name` first. Only root can tell. */
export function runningServers(name: string): Server[] {
  const isForMail = /^(?:mail|mx|smtp|imap|pop)\d*\./.test(name);
  const ports = isForMail ? [...MAIL_PORTS, ...WEB_PORTS] : [...WEB_PORTS, ...MAIL_PORTS];
  return unique(ports.flatMap((port) => serverOf(findHolder(port)?.program) ?? []));
}

/** The command for an administrator to type. */
export function serviceCommand(action: "reload" | "restart", server: Server): string {
  const service = server === "apache" ? (hasDebianApache() ? "apache2" : "httpd") : server;
  return asRoot(hasSystemd() ? `systemctl ${action} ${service}` : `service ${service} ${action}`);
}

/** Under sudo, the next command will need it too. */
export function asRoot(command: string): string {
  return isRoot() && !process.env.SUDO_USER ? command : `sudo ${command}`;
}

/** Debian's Apache has other names and places than the Apache project's. It may be yet to be installed. */
export function hasDebianApache(): boolean {
  return existsSync("/etc/apache2/sites-enabled") || (existsSync("/etc/debian_version") && !existsSync("/etc/httpd"));
}
