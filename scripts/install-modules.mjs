// Runs `npm ci` unless node_modules already holds what package-lock.json lists.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";

const read = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : undefined);

const stale = Object.entries(read("package-lock.json").packages).some(
  ([path, { version, optional }]) => path && !optional && read(`${path}/package.json`)?.version !== version,
);
if (stale) {
  console.log("Installing npm packages into node_modules");
  // During `npm install --global` from a git URL, the environment tells every npm to install globally.
  const here = ["--global=false", "--prefix=."];
  execFileSync("npm", ["ci", ...here, "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund"], {
    stdio: "inherit",
  });
}
