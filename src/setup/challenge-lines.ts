// What the administrator must do for a challenge method, with the lines for their web server.
import { isRoot } from "../base/users.ts";
import { CHALLENGE_PATH, STANDARD_WEBROOT } from "../target/target.ts";
import type { MethodAnswers } from "./ask-method.ts";
import { hasDebianApache, type Server, serviceCommand, TITLES } from "./servers.ts";
import type { WebServer } from "./web-server.ts";

const WEB_SERVERS = ["nginx", "apache", "haproxy"] as const satisfies Server[];

type Lines = Partial<Record<(typeof WEB_SERVERS)[number], string>>;

/** Paragraphs. `thumbprint` is the account's. */
export function stepsForMethod(
  { method, webroot = STANDARD_WEBROOT }: Pick<MethodAnswers, "method" | "webroot">,
  server: WebServer | undefined,
  thumbprint: string,
): string[] {
  const port = isRoot() ? 402 : 4402;
  const kind = server?.kind;
  switch (method) {
    case "webroot":
      // HAProxy serves no files, but acmake listens on the proxy port whatever the method.
      return [
        `The web server must serve ${webroot} as ${CHALLENGE_PATH}.`,
        ...show({ ...serveDirectory(webroot), haproxy: proxy(port).haproxy }, kind),
      ];
    case "proxy":
      return [`The web server must pass ${CHALLENGE_PATH} on to 127.0.0.1:${port}.`, ...show(proxy(port), kind)];
    case "stateless":
      return [
        `The web server must answer ${CHALLENGE_PATH}TOKEN with\nTOKEN.${thumbprint}, which is no secret.`,
        ...show(stateless(thumbprint), kind),
      ];
    case "listen":
      if (server) return [`Port 80 must be free whenever acmake runs, but ${server.program} holds it now.`];
      return isRoot() ? [] : ["To listen on port 80 without root, acmake needs CAP_NET_BIND_SERVICE."];
    case "hook":
      return ["Put a hook that takes challenge-http-start or challenge-dns-start beside the others."];
    default:
      return [];
  }
}

/** The lines for the server that is running, or else for each. */
function show(lines: Lines, running: Server | undefined): string[] {
  const places: Required<Lines> = {
    nginx: `add this to each server block that listens on port 80 or, where that
redirects to HTTPS as certbot's does, on port 443\n(on Debian, in /etc/nginx/sites-enabled)`,
    // Outside the virtual hosts it holds for all of them, and so after a redirect to HTTPS too.
    apache: `save this as ${hasDebianApache() ? "/etc/apache2/conf-enabled" : "/etc/httpd/conf.d"}/acmake.conf`,
    haproxy: "add this to the frontend on port 80, before its other rules.\nA backend goes at the end of the file",
  };
  const known = WEB_SERVERS.filter((server) => server === running);
  return (known.length > 0 ? known : WEB_SERVERS).flatMap((server) => {
    const text = lines[server]?.replace(/^/gm, "    ");
    if (!text) return [];
    return [`For ${TITLES[server]}, ${places[server]}:`, text, `Then run: ${serviceCommand("reload", server)}`];
  });
}

/** None for a path that a server would read as more than a path. */
function serveDirectory(dir: string): Lines {
  if (/["\\$*?[]/.test(dir)) return {};
  return {
    nginx: `location ^~ ${CHALLENGE_PATH} {
    alias "${dir}/";
}`,
    apache: `Alias "${CHALLENGE_PATH}" "${dir}/"
<Directory "${dir}">
    Require all granted
</Directory>
<IfModule proxy_module>
    ProxyPass "${CHALLENGE_PATH}" !
</IfModule>`,
  };
}

function proxy(port: number): Lines {
  return {
    nginx: `location ^~ ${CHALLENGE_PATH} {
    proxy_pass http://127.0.0.1:${port};
}`,
    apache: `# Needs mod_proxy_http. On Debian: a2enmod proxy_http
ProxyPass "${CHALLENGE_PATH}" "http://127.0.0.1:${port}${CHALLENGE_PATH}"`,
    haproxy: `use_backend acmake if { path_beg ${CHALLENGE_PATH} }
backend acmake
    mode http
    server acmake 127.0.0.1:${port}`,
  };
}

function stateless(thumbprint: string): Lines {
  const pattern = (group = ""): string => `^/[.]well-known/acme-challenge/(${group}[-_A-Za-z0-9]+)$`;
  return {
    nginx: `location ~ "${pattern()}" {
    default_type text/plain;
    return 200 "$1.${thumbprint}";
}`,
    apache: `<LocationMatch "${pattern("?<token>")}">
    Redirect 200
    ErrorDocument 200 "%{env:MATCH_TOKEN}.${thumbprint}"
</LocationMatch>`,
    haproxy: `acl acme path_reg '${pattern()}'
http-request return status 200 content-type text/plain lf-string "%[path,field(-1,/)].${thumbprint}" if acme`,
  };
}
