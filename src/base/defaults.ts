// What holds where the command line, or a caller of the library, says nothing.
import { MINUTE } from "./time.ts";

export const DEFAULT_STATE_DIR = "/var/lib/acme";
/** Debian's acmetool uses the first, and other builds the rest. */
export const DEFAULT_HOOK_DIRS = ["/etc/acme/hooks", "/usr/libexec/acme/hooks", "/usr/lib/acme/hooks"];

export const DEFAULT_JOBS = 16;
export const DEFAULT_LOCK_TIMEOUT = 10 * MINUTE;
export const DEFAULT_HOOK_TIMEOUT = 10 * MINUTE;
export const DEFAULT_ORDER_TIMEOUT = 5 * MINUTE;
