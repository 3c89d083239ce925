// DNS records that people make for one account, and that another account cannot use. No I/O.
import type { Message } from "../base/events.ts";
import { abridge, shellWord } from "../base/text.ts";
import { type ChallengeType, challengesOf, type Target } from "./target.ts";

/** The types whose records depend on the account, each with what a change of account does to them. */
const ACCOUNT_BOUND: [ChallengeType, string][] = [
  ["dns-persist-01", "the dns-persist-01 records name the old one, and renewals fail without new records"],
  ["dns-account-01", "the dns-account-01 records get other names, which any alias, delegation or grant must follow"],
];

export const listsType = (target: Target, type: ChallengeType): boolean =>
  challengesOf(target).some(({ types }) => types?.includes(type));

export const isAccountBound = (type: ChallengeType): boolean => ACCOUNT_BOUND.some(([each]) => each === type);

export const dependsOnAccount = (target: Target): boolean => ACCOUNT_BOUND.some(([type]) => listsType(target, type));

/** For targets whose next order will be another account's. `change` says why. */
export function accountChangeWarnings(targets: Target[], change: string): Message[] {
  return ACCOUNT_BOUND.flatMap(([type, effect]) => {
    const files = targets.filter((target) => listsType(target, type)).map(({ file }) => file);
    if (files.length === 0) return [];
    const command = `acmake reconcile --force ${files.length === 1 ? files.map(shellWord) : "TARGET"}`;
    const hint = `to learn the new records now, and not when the certificate is due, then run: ${command}`;
    return { subject: abridge(files), message: `${change}: ${effect}`, hint };
  });
}

/** For the targets that an edit has moved to another CA. */
export function caChangeWarnings(before: Target[], after: Target[]): Message[] {
  const was = new Map(before.filter(dependsOnAccount).map(({ file, issuers }) => [file, issuers[0].provider]));
  const moved = after.filter(({ file, issuers }) => was.has(file) && was.get(file) !== issuers[0].provider);
  return accountChangeWarnings(moved, "another CA means another account");
}
