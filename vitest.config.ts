import { defineConfig } from "vitest/config";
import { namespacePool } from "./test/lab/pool.ts";

const LAB = { pool: namespacePool, testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    maxWorkers: 2,
    // The suite may run under sudo, and should leave no files of root's in the checkout.
    cache: false,
    projects: [
      {
        test: {
          ...LAB,
          name: "package",
          include: ["test/package/*.test.ts"],
          globalSetup: ["test/lab/unpack.ts", "test/package/install.ts"],
        },
      },
      { test: { name: "unit", include: ["test/unit/**/*.test.ts"], testTimeout: 60_000 } },
      {
        test: {
          ...LAB,
          name: "e2e",
          include: ["test/e2e/**/*.test.ts"],
          globalSetup: ["test/lab/build.ts", "test/lab/release.ts", "test/lab/unpack.ts", "test/lab/conda.ts"],
          setupFiles: "test/lab/few-roots.ts",
        },
      },
    ],
  },
});
