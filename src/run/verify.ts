// The step that looks at what servers present.
import type { Run } from "./run.ts";
import type { Survey } from "./survey.ts";

export async function verify(_run: Run, _survey: Survey): Promise<void> {}
