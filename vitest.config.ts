import { defineConfig } from "vitest/config";
import { namespacePool } from "./test/lab/pool.ts";

export default defineConfig({
  test: {
    maxWorkers: 2,
    // The suite may run under sudo, and should leave no files of root's in the checkout.
    cache: false,
    projects: [
      { test: { name: "unit", include: ["test/unit/**/*.test.ts"], testTimeout: 60_000 } },
      {
        test: {
          name: "e2e",
          include: ["test/e2e/**/*.test.ts"],
          globalSetup: "test/lab/build.ts",
          pool: namespacePool,
          testTimeout: 120_000,
          hookTimeout: 120_000,
        },
      },
    ],
  },
});
