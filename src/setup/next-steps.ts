// What is left for the administrator to do, with the lines for their web server.
import { isRoot } from "../base/users.ts";
import { CHALLENGE_PATH } from "../target/target.ts";
import type { MethodAnswers } from "./ask-settings.ts";

type Server = "nginx" | "Apache" | "HAProxy";
type Lines = Partial<Record<Server, string>>;

const SERVERS = new Map<string | undefined, Server>([
  ["nginx", "nginx"],
  ["apache2", "Apache"],
  ["httpd", "Apache"],
  ["haproxy", "HAProxy"],
]);
const CONFIG_BLOCKS: Record<Server, string> = {
  nginx: "each server block that listens on port 80",
  Apache: "each virtual host on port 80",
  HAProxy: "the frontend on port 80",
};

/** Paragraphs. `thumbprint` is the account's. */
export function stepsForAdmin(answers: MethodAnswers, thumbprint: string): string[] {
  const sudo = 'Reloading a service takes root: see "Without root" in docs/getting-started.md.';
  return [...forMethod(answers, thumbprint), ...(isRoot() ? [] : [sudo])];
}

function forMethod({ method, holder, webroot = "" }: MethodAnswers, thumbprint: string): string[] {
  const port = isRoot() ? 402 : 4402;
  const forHolder = (lines: Lines): string[] => {
    const only = SERVERS.get(holder);
    return [...new Set(only ? [only] : SERVERS.values())].flatMap((server) => {
      const text = lines[server]?.replace(/^/gm, "    ");
      return text ? [`For ${server}, add to ${CONFIG_BLOCKS[server]}, then reload it:`, text] : [];
    });
  };
  switch (method) {
    case "webroot":
      // HAProxy serves no files, but acmake listens on the proxy port whatever the method.
      return [
        `The web server must serve ${webroot} as ${CHALLENGE_PATH}.`,
        ...forHolder({ ...serveDirectory(webroot), HAProxy: proxy(port).HAProxy }),
      ];
    case "proxy":
      return [`The web server must pass ${CHALLENGE_PATH} on to 127.0.0.1:${port}.`, ...forHolder(proxy(port))];
    case "stateless":
      return [
        `The web server must answer ${CHALLENGE_PATH}TOKEN with\nTOKEN.${thumbprint}, which is no secret.`,
        ...forHolder(stateless(thumbprint)),
      ];
    case "listen":
      if (holder) return [`Port 80 must be free whenever acmake runs, but ${holder} holds it now.`];
      return isRoot() ? [] : ["To listen on port 80 without root, acmake needs CAP_NET_BIND_SERVICE."];
    case "hook":
      return ["Put a hook that takes challenge-http-start or challenge-dns-start beside the others."];
    default:
      return [];
  }
}

/** None for a path that a server would read as more than a path. */
function serveDirectory(dir: string): Lines {
  if (/["\\$*?[]/.test(dir)) return {};
  return {
    nginx: `location ^~ ${CHALLENGE_PATH} {
    alias "${dir}/";
}`,
    Apache: `Alias "${CHALLENGE_PATH}" "${dir}/"
<Directory "${dir}">
    Require all granted
</Directory>`,
  };
}

function proxy(port: number): Lines {
  return {
    nginx: `location ^~ ${CHALLENGE_PATH} {
    proxy_pass http://127.0.0.1:${port};
}`,
    Apache: `# Needs mod_proxy_http.
ProxyPass "${CHALLENGE_PATH}" "http://127.0.0.1:${port}${CHALLENGE_PATH}"`,
    HAProxy: `use_backend acmake if { path_beg ${CHALLENGE_PATH} }
# And after that frontend:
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
    Apache: `<LocationMatch "${pattern("?<token>")}">
    Redirect 200
    ErrorDocument 200 "%{env:MATCH_TOKEN}.${thumbprint}"
</LocationMatch>`,
    HAProxy: `acl acme path_reg '${pattern()}'
http-request return status 200 content-type text/plain lf-string "%[path,field(-1,/)].${thumbprint}" if acme`,
  };
}
