// Uses one way of conf/alerts. A run that has nothing to send never loads this.
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Survey } from "../run/survey.ts";
import { ALERTS_FILE, readAlertSettings, readUrl, type Way } from "../store/alerts-reader.ts";
import { sendMail } from "./mail.ts";
import { composeAlert } from "./message.ts";
import type { Notice } from "./track.ts";

/** Makes one attempt, bounded in time. With no notices the message is a test; the heartbeat carries none. */
export async function send(way: Way, notices: Notice[], survey: Survey, runtime: Runtime): Promise<void> {
  const { now, signal, report } = runtime;
  const { mail, webhook, heartbeat } = await readAlertSettings(survey.stateDir);
  if (way === "heartbeat" && heartbeat) {
    await (await import("./webhook.ts")).fetchHeartbeat(readUrl(way, heartbeat), signal);
    return report({ type: "debug", subject: ALERTS_FILE, message: "fetched the heartbeat" });
  }
  const alert = composeAlert(notices, survey, now());
  if (way === "mail" && mail) await sendMail(alert, mail, signal);
  else if (way === "webhook" && webhook) {
    await (await import("./webhook.ts")).postAlert(alert, readUrl(way, webhook), webhook.format ?? "json", signal);
  } else throw new AcmakeError("bad-input", `${ALERTS_FILE} was changed meanwhile`);
  report({ type: "info", subject: ALERTS_FILE, message: `sent by ${way}: ${alert.title}` });
}
