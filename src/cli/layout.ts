// Fitting text to a terminal's width.

/** Breaks text at spaces into lines of at most `width` characters, or one longer word. */
export function wrap(text: string, width: number, firstWidth = width): string[] {
  // A command at the end is there to be copied, so it stays on one line if it can.
  const [command = ""] = /(?<=: )acmake .*$/.exec(text) ?? [];
  const kept = command.length <= width ? command : "";
  const words = [...text.slice(0, text.length - kept.length).split(/\s+/), kept].filter(Boolean);
  const lines: string[] = [];
  for (const word of words) {
    const last = lines.at(-1);
    const room = lines.length === 1 ? firstWidth : width;
    if (last !== undefined && last.length + word.length < room) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(word);
  }
  return lines;
}

/** "SUBJECT: TEXT", with the subject on a line of its own where that takes no more lines. */
export function wrapAbout(subject: string | undefined, text: string, width: number, firstWidth: number): string[] {
  const together = wrap(subject ? `${subject}: ${text}` : text, width, firstWidth);
  const apart = [...wrap(`${subject}:`, width, firstWidth), ...wrap(text, width)];
  return subject && apart.length <= together.length ? apart : together;
}

export function shorten(text: string, width: number): string {
  return text.length > width ? `${text.slice(0, Math.max(width - 1, 0))}…` : text;
}
