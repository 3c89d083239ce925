// Builds dist/. The command is split into chunks at each import(), so that a run loads only the code it uses.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { bundle, bundleCommand, bundledPackages } from "./bundle.mjs";
import { pack } from "./pack.mjs";

function licenceNotices(command) {
  const notices = bundledPackages(command).map(({ directory, name, version, license }) => {
    const files = readdirSync(directory).filter((file) => /^(licen[cs]e|copying|notice)/i.test(file));
    const texts = files.map((file) => readFileSync(join(directory, file), "utf8").trim());
    return [`${name} ${version} (${license})`, ...texts].join("\n\n");
  });
  return `${["acmake includes these libraries.", ...notices.sort()].join(`\n\n${"-".repeat(80)}\n\n`)}\n`;
}

const [launcher, command, library] = await Promise.all([
  bundle({ entryPoints: ["src/cli/launcher.ts"] }),
  bundleCommand({ format: "esm", splitting: true, outdir: "dist" }),
  bundle({
    entryPoints: ["src/library/index.ts"],
    format: "esm",
    banner: { js: 'const require = process.getBuiltinModule("node:module").createRequire(import.meta.url);' },
  }),
]);
const packed = await pack(command.outputFiles);

rmSync("dist", { recursive: true, force: true });
mkdirSync("dist");
writeFileSync("dist/acmake.cjs", launcher.outputFiles[0].text, { mode: 0o755 });
writeFileSync("dist/acmake.pack", packed);
writeFileSync("dist/index.js", library.outputFiles[0].text);
copyFileSync("src/library/public.d.ts", "dist/index.d.ts");
writeFileSync("dist/THIRD-PARTY-NOTICES.txt", licenceNotices(command));
writeFileSync("dist/acmake.1", execFileSync(process.execPath, ["dist/acmake.cjs", "help", "--help-man"]));
