import { scratch } from "./files.ts";
import { type RunOptions, run } from "./process.ts";
import { cleanUp } from "./scope.ts";
import { waitFor } from "./time.ts";

export interface Terminal {
  screen(): Promise<string>;
  /** Waits for `text` to appear, then presses `keys`, which are named as tmux names them. */
  answer(text: string, ...keys: string[]): Promise<void>;
  /** Waits for the command to end. */
  status(): Promise<number>;
}

/** Runs a shell command in an 80-column tmux window. */
export async function inTerminal(command: string, options?: RunOptions): Promise<Terminal> {
  const tmux = ["tmux", "-u", "-f", "/dev/null", "-S", `${scratch("tmux")}/socket`];
  await run([...tmux, "new-session", "-d", "-x", "80", "-y", "80", `${command}; echo "[exit $?]"; read line`], options);
  cleanUp(() => run([...tmux, "kill-server"]));
  const screen = async (): Promise<string> => (await run([...tmux, "capture-pane", "-pJ"])).stdout;
  return {
    screen,
    async answer(text, ...keys) {
      await waitFor(async () => (await screen()).includes(text));
      await run([...tmux, "send-keys", ...keys]);
    },
    status: async () => Number((await waitFor(async () => /\[exit (\d+)]/.exec(await screen())))[1]),
  };
}
