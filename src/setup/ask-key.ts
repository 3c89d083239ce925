import type { Prompter } from "../base/prompt.ts";
import type { Changes } from "../target/edit.ts";
import type { KeySettings } from "../target/target.ts";

export async function askKey(prompter: Prompter, current: KeySettings): Promise<Changes> {
  const type = await prompter.select({
    id: "acmetool-quickstart-key-type",
    message: "Which type of key should certificates have?",
    choices: [
      { value: "auto", label: "Automatic", hint: "that of the certificate being replaced, else ECDSA" },
      { value: "ecdsa", label: "ECDSA" },
      { value: "rsa", label: "RSA", hint: "for very old clients" },
    ],
    initial: current.type ?? "auto",
  });
  if (type === undefined) return {};
  if (type === "auto") return { "request.key.type": undefined };
  if (type === "rsa") {
    const size = await prompter.text({
      id: "acmetool-quickstart-rsa-key-size",
      message: "How many bits?",
      initial: String(current.rsaSize ?? 2048),
      validate: (answer) => (/^(?:2048|3072|4096)$/.test(answer) ? undefined : "must be 2048, 3072 or 4096"),
    });
    return { "request.key.type": type, ...(size && { "request.key.rsa-size": size }) };
  }
  const curve = await prompter.select({
    id: "acmetool-quickstart-ecdsa-curve",
    message: "Which curve?",
    choices: [
      { value: "nistp256", label: "P-256" },
      { value: "nistp384", label: "P-384" },
      { value: "nistp521", label: "P-521", hint: "most CAs and browsers refuse it" },
    ],
    initial: current.curve ?? "nistp256",
  });
  return { "request.key.type": type, ...(curve && { "request.key.ecdsa-curve": curve }) };
}
