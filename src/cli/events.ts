import type { Event, Report } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { formatTime } from "../base/time.ts";
import type { Context } from "./command.ts";
import type { Level, Log } from "./log.ts";

/** Turns each event of a run into a log message. */
export function logEvents(log: Log, issuedLevel: Level = "info"): Report {
  return (event: Event): void => {
    switch (event.type) {
      case "error":
        log("error", event.error);
        if (event.error.code === "internal" && event.error.cause instanceof Error) {
          log("debug", { message: "stack trace", details: [event.error.cause.stack ?? ""] });
        }
        break;
      case "progress":
        log("debug", { subject: event.target, message: event.step });
        break;
      case "issued": {
        const message = `obtained a certificate for ${abridge(event.names)}, valid until ${formatTime(event.notAfter)}`;
        log(issuedLevel, { subject: event.target, message });
        break;
      }
      case "linked":
        log("info", { message: `updated ${abridge(event.links.map((link) => `live/${link}`))}` });
        break;
      default:
        if ("message" in event) log(event.type, event);
    }
  };
}

/** Routine news is hidden by default, but someone who has just asked for an edit wants to hear of it. */
export function editReport({ batch, runtime }: Context): Report {
  return (event) => runtime.report(event.type === "info" && !batch ? { ...event, type: "notice" } : event);
}
