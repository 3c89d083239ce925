import { expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { bundle, bundleCommand, bundledPackages } from "../../scripts/bundle.mjs";

test("dependencies lists each bundled package at its exact version, and nothing else", async () => {
  const bundles = await Promise.all([
    bundleCommand(),
    bundle({ entryPoints: ["src/library/index.ts"], format: "esm" }),
  ]);
  const bundled = bundles.flatMap(bundledPackages).map(({ name, version }) => `${name}@${version}`);
  // A second version of a package is listed under an alias, as "npm:NAME@VERSION".
  const listed = Object.entries(manifest.dependencies).map(([name, version]) =>
    version.startsWith("npm:") ? version.slice("npm:".length) : `${name}@${version}`,
  );
  expect(new Set(listed)).toEqual(new Set(bundled));
  expect(Object.keys(manifest.dependencies)).toEqual(
    expect.arrayContaining(["jose", "@peculiar/x509", "undici", "yaml", "yargs"]),
  );
});
