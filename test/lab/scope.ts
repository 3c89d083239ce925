import { onTestFailed, onTestFinished, TestRunner } from "vitest";

if (!process.env.ACMAKE_LAB) throw new Error("the lab needs its own namespaces: use it from test/e2e only");

/** What a test starts ends with that test. What a file starts outside its tests ends with the namespace. */
export function cleanUp(action: () => unknown): void {
  if (TestRunner.getCurrentTest()) onTestFinished(async () => void (await action()));
}

/** Prints `evidence` if the running test fails. */
export function showOnFailure(evidence: () => string): void {
  if (TestRunner.getCurrentTest()) onTestFailed(() => console.error(evidence()));
}
