import { resolve } from "node:path";

export const CHECKOUT = resolve(import.meta.dirname, "../..");
/** What the tests build or fetch once and keep. Git ignores it. */
export const CACHE = `${CHECKOUT}/.cache`;

/** Scratch space inside a test file's namespace. enter.sh fills it. */
export const LAB = "/run/lab";
/** The Node and the command under test, where every user can reach them. Both are also on PATH. */
export const NODE = `${LAB}/bin/node`;
export const ACMAKE = `${LAB}/acmake/dist/acmake.cjs`;
/** The unpacked acme.sh and its dnsapi. The acme.sh on PATH is Debian's wrapper, which looks in /usr/share. */
export const ACME_SH = `${LAB}/debian/acme.sh/usr/share/acme.sh`;
