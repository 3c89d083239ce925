import type { Report } from "../base/events.ts";
import { abridge, printable } from "../base/text.ts";
import { formatDate, formatDuration, SECOND } from "../base/time.ts";
import { shorten } from "./layout.ts";
import type { Screen, Span } from "./output.ts";

export interface Progress {
  report: Report;
  end(): void;
}

const SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏";
const FRAME = 100;
const ROWS = 8;
const NAME_WIDTH = 30;

/** For someone who is watching: a line for each certificate, and on a terminal what each open order is doing. */
export function showProgress(screen: Screen): Progress {
  const open = new Map<string, { step: string; since: number } | undefined>();
  let ended = { issued: 0, failed: 0, done: 0 };
  let timer: NodeJS.Timeout | undefined;

  const draw = (): void => {
    const now = performance.now();
    const width = (screen.stderr.columns() ?? 80) - 1;
    const active = [...open].flatMap(([target, work]) => (work ? [{ name: printable(target), ...work }] : []));
    const shown = active.slice(0, Math.max(0, Math.min(ROWS, (process.stderr.rows || 24) - 3)));
    const nameWidth = Math.min(NAME_WIDTH, Math.max(...shown.map(({ name }) => name.length)));
    const rows = shown.map(({ name, step, since }): Span[] => {
      const start = `  ${shorten(name, nameWidth).padEnd(nameWidth)}  `;
      const waited = now - since >= 2 * SECOND ? ` (${formatDuration(now - since)})` : "";
      return [start, { text: shorten(printable(step), width - start.length - waited.length) + waited, style: "dim" }];
    });
    const finished = ended.issued + ended.failed + ended.done;
    const heading: Span[] = [
      { text: `${SPINNER[Math.floor(now / FRAME) % SPINNER.length]} `, style: "cyan" },
      `${finished} of ${finished + open.size} done, ${active.length} under way`,
      { text: ended.failed > 0 ? `, ${ended.failed} failed` : "", style: "red" },
    ];
    screen.showLive([heading, ...rows]);
  };

  const end = (): void => {
    clearInterval(timer);
    timer = undefined;
    screen.showLive([]);
  };

  const report: Report = (event) => {
    if (event.type === "queued") {
      if (open.size === 0) ended = { issued: 0, failed: 0, done: 0 };
      for (const target of event.targets) open.set(target, open.get(target));
    }
    if (event.type === "progress" && open.has(event.target) && open.get(event.target)?.step !== event.step) {
      open.set(event.target, { step: event.step, since: performance.now() });
    }
    if (event.type === "issued") {
      const until = formatDate(event.notAfter);
      screen.stderr.line({ text: "issued", style: "green" }, ` ${abridge(event.names, 2)}, valid until ${until}`);
    }
    if ((event.type === "issued" || event.type === "failed" || event.type === "done") && open.delete(event.target))
      ended[event.type]++;
    if (open.size === 0) end();
    else if (screen.stderr.columns()) timer ??= setInterval(draw, FRAME).unref();
  };

  return { report, end };
}
