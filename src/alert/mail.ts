import { basename } from "node:path";
import { findProgram, outputLines, runChild } from "../base/child.ts";
import { followLinks, ignoresSetuid, orElse, programHint } from "../base/confinement.ts";
import { AcmakeError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import { type Alert, alertText } from "./message.ts";

/** Some sendmails, such as msmtp's, have no queue and talk to the next server while we wait. */
const TIMEOUT = 30 * SECOND;

/** Hands the alert to sendmail, which adds the sender and the Message-ID. `to` has passed conf/alerts' rules. */
export async function sendMail(alert: Alert, to: string[], signal: AbortSignal): Promise<void> {
  const sendmail = findProgram("sendmail");
  if (!sendmail) {
    const hint = "install a mail server or a relay that has one, such as postfix or msmtp-mta";
    throw new AcmakeError("system", "this machine has no sendmail", { hint });
  }
  const stdin = [
    `To: ${to.join(",\n ")}`,
    `Subject: ${headerWords(alert.title).join("\n ")}`,
    `Date: ${new Date(alert.time).toUTCString().replace("GMT", "+0000")}`,
    // RFC 3834: no out-of-office replies.
    "Auto-Submitted: auto-generated",
    "MIME-Version: 1.0",
    "Content-Type: text/plain; charset=utf-8",
    "Content-Transfer-Encoding: 8bit",
    "",
    breakLongLines(alertText(alert)),
  ].join("\n");
  // Exim delivers by running itself again as root. Where it cannot become that it bounces the message, so it is told to
  // leave it to the next run of its queue.
  const queueOnly = isExim(sendmail) && ignoresSetuid() ? ["-odq"] : [];
  const result = await runChild(sendmail, ["-i", "-Facmake", ...queueOnly, ...to], {
    stdin,
    timeout: TIMEOUT,
    signal,
  }).catch((error) => {
    throw error instanceof AcmakeError ? error.with({ message: `${error.subject}: ${error.message}` }) : error;
  });
  if (result.status === 0) return;
  const details = outputLines(result);
  throw new AcmakeError(result.timedOut ? "timeout" : "system", `${sendmail} ${result.ending}`, {
    details,
    hint: orElse(programHint(details), "check the mail server's settings and log"),
  });
}

export const isExim = (sendmail: string): boolean => basename(followLinks(sendmail)).startsWith("exim");

/** A line may have 998 bytes (RFC 5322 section 2.1.1), and a character takes up to four. */
function breakLongLines(text: string): string {
  return text.replace(/.+/g, (line) =>
    Buffer.byteLength(line) > 998 ? (line.match(/.{1,240}(?: |$)|.{240}/gu) ?? []).join("\n") : line,
  );
}

/** What fits an encoded word, with "Subject: " before it, into the 76 characters that a line with one may have. */
const BYTES_PER_WORD = 39;

/** The words of a header's value, to be joined with white space. Unless it is plain, they are encoded (RFC 2047). */
export function headerWords(text: string): string[] {
  if (/^[ -~]{0,900}$/.test(text) && !text.includes("=?")) return [text];
  const words: string[] = [];
  let word = "";
  // No character may be split between two words.
  for (const character of text) {
    if (Buffer.byteLength(word + character) > BYTES_PER_WORD) {
      words.push(word);
      word = "";
    }
    word += character;
  }
  return [...words, word].map((each) => `=?UTF-8?B?${Buffer.from(each).toString("base64")}?=`);
}
