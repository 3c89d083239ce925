import type { AcmakeError } from "../../base/error.ts";
import { toAddress } from "../../base/listen.ts";
import { createAlarm } from "../../daemon/alarm.ts";
import { runDaemon } from "../../daemon/daemon.ts";
import { formatMetrics } from "../../report/metrics.ts";
import { survey } from "../../run/survey.ts";
import { usageError } from "../arguments.ts";
import { type Context, defineCommand } from "../command.ts";
import { reconcileOptions } from "./reconcile.ts";

export const daemonCommand = defineCommand({
  name: "daemon",
  usage: "",
  summary: "Keep running, and reconcile whenever there is need",
  description: `It reconciles when a certificate falls due, when desired/ or conf/ changes, on SIGHUP, and at least
    once an hour. It holds the lock only while it works, never asks a question, and stops on SIGTERM or SIGINT.`,
  flags: {
    "metrics-bind": { type: "string", value: "ADDRESS", help: "Serve /metrics and /healthz on [HOST]:PORT" },
  },
  examples: ["acmake daemon --metrics-bind 127.0.0.1:9402"],
  service: true,
  async run({ flags }, context) {
    const { runtime, responses } = context;
    const alarm = createAlarm(runtime);
    process.on("SIGHUP", alarm.ring);
    let fault: AcmakeError | undefined;
    const onRun = (error: AcmakeError | undefined): void => {
      fault = error;
    };
    const bind = flags["metrics-bind"];
    const stopServing = bind === undefined ? undefined : await serve(bind, context, () => fault);
    const serving = bind === undefined ? "" : `, with metrics on ${bind}`;
    runtime.report({ type: context.batch ? "info" : "notice", message: `starting on ${context.stateDir}${serving}` });
    try {
      await runDaemon({ ...reconcileOptions(context), prompter: responses, alarm, onRun }, runtime);
    } finally {
      stopServing?.();
    }
  },
});

async function serve(bind: string, context: Context, fault: () => AcmakeError | undefined): Promise<() => void> {
  const address = toAddress(bind);
  if (!address) throw usageError(`--metrics-bind takes PORT, :PORT, HOST:PORT or [IPV6]:PORT, not "${bind}"`);
  // The runs log any warnings; scrapes need not repeat them.
  const quiet = { ...context, runtime: { ...context.runtime, report: (): void => {} } };
  const metrics = async (): Promise<string> => formatMetrics(await survey(quiet, { respectBackoff: true }));
  const { serveMetrics } = await import("../../daemon/monitor.ts");
  return serveMetrics(address, { metrics, fault }, context.runtime.report);
}
