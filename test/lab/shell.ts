import { scratch } from "./files.ts";
import { type RunOptions, run } from "./process.ts";
import { cleanUp } from "./scope.ts";
import { waitFor } from "./time.ts";

interface Shell {
  /** Types text as it is. */
  type(text: string): Promise<void>;
  /** Presses keys by their tmux names, such as Enter, Tab or C-c. */
  press(...keys: string[]): Promise<void>;
  /** What is on the screen and what has scrolled off it; with `colour`, escape sequences too. */
  read(colour?: boolean): Promise<string>;
  /** Waits until the screen matches, and returns it. */
  shows(pattern: string | RegExp): Promise<string>;
}

/** An interactive shell in a terminal of 80 by 24, on a tmux server of its own. */
export async function openShell(command = "bash --norc", options: RunOptions = {}): Promise<Shell> {
  const socket = `${scratch("tmux")}/socket`;
  const env = { PS1: "$ ", SHELL: "/bin/sh", ...options.env };
  const tmux = async (...args: string[]): Promise<string> =>
    (await run(["tmux", "-u", "-f", "/dev/null", "-S", socket, ...args], { ...options, env })).stdout;
  await tmux("new-session", "-d", "-x", "80", "-y", "24", command);
  cleanUp(() => tmux("kill-server"));

  const shell: Shell = {
    type: async (text) => void (await tmux("send-keys", "-l", "--", text)),
    press: async (...keys) => void (await tmux("send-keys", ...keys)),
    read: async (colour) => (await tmux("capture-pane", "-p", "-S", "-", ...(colour ? ["-e"] : []))).trimEnd(),
    async shows(pattern) {
      let screen = "";
      await waitFor(async () => {
        screen = await shell.read();
        return typeof pattern === "string" ? screen.includes(pattern) : pattern.test(screen);
      }).catch(() => Promise.reject(new Error(`the terminal never showed ${pattern}:\n${screen}`)));
      return screen;
    },
  };
  await shell.shows(/\S/);
  return shell;
}
