import { defineConfig } from "vitest/config";
import { namespacePool } from "../lab/pool.ts";

// Vitest serves only to run the benchmark in the lab's namespaces. No figure can make it fail.
export default defineConfig({
  test: {
    include: ["test/bench/bench.ts"],
    globalSetup: ["test/lab/build.ts", "test/lab/unpack.ts"],
    pool: namespacePool,
    cache: false,
    disableConsoleIntercept: true,
    testTimeout: 3_600_000,
  },
});
