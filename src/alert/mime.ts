// Any text as short lines of ASCII, which every mail server passes on unchanged.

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

/** RFC 2045 section 6.7. Unlike base64, it can still be read in a raw mailbox. */
export function quotedPrintable(text: string): string {
  const encode = (character: string): string =>
    Buffer.from(character).toString("hex").toUpperCase().replace(/../g, "=$&");
  return text
    .replace(/[^ -<>-~\n]| (?=\n)/gu, encode)
    .split("\n")
    .map((line) => (line.match(/.{1,75}(?<!=|=.)/g) ?? []).join("=\n"))
    .join("\n");
}
