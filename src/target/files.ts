const LEFTOVERS = [
  /^[.#]|~$/,
  // Vim makes this file to learn whether it can write to a directory.
  /^4913$/,
  /\.(?:bak|backup|old|orig|rej|tmp|sw[a-p]|save(?:\.\d+)?|disabled)$/i,
  /\.(?:(?:dpkg|ucf)-(?:old|new|dist|bak|tmp|remove)|rpm(?:new|save|orig)|pac(?:new|save|orig)|apk-new)$/,
];

/** Whether a name in desired/ is a target's, rather than something an editor or a package manager left there. */
export function isTargetFile(name: string): boolean {
  return !LEFTOVERS.some((pattern) => pattern.test(name));
}
