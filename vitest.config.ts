import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";
import { namespacePool } from "./test/lab/pool.ts";

const LAB = { pool: namespacePool, testTimeout: 120_000, hookTimeout: 120_000 };

/** Vitest takes the largest files first, but the crash sweeps are the smallest and would end long after all others. */
class SweepsFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const isSweep = ({ moduleId }: TestSpecification): number => Number(moduleId.includes("/crash-"));
    return (await super.sort(files)).sort((a, b) => isSweep(b) - isSweep(a));
  }
}

export default defineConfig({
  test: {
    // On two cores, as many tests spend their time waiting.
    maxWorkers: 3,
    sequence: { sequencer: SweepsFirst },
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
      // The files share workers, as most take longer to load than to run.
      { test: { name: "unit", include: ["test/unit/**/*.test.ts"], testTimeout: 60_000, isolate: false } },
      {
        test: {
          ...LAB,
          name: "e2e",
          include: ["test/e2e/**/*.test.ts"],
          globalSetup: ["test/lab/build.ts", "test/lab/release.ts", "test/lab/unpack.ts", "test/lab/conda.ts"],
          setupFiles: "test/lab/shortcuts.ts",
        },
      },
    ],
  },
});
