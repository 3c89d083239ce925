import type { Command } from "../command.ts";
import { accountCommand, accountThumbprintCommand, accountUrlCommand } from "./account.ts";
import { checkCommand } from "./check.ts";
import { cullCommand } from "./cull.ts";
import { daemonCommand } from "./daemon.ts";
import { completionCommand, helpCommand } from "./help.ts";
import {
  importCommand,
  importJwkAccountCommand,
  importKeyCommand,
  importLeCommand,
  importPemAccountCommand,
} from "./import.ts";
import { logCommand } from "./log.ts";
import { planCommand } from "./plan.ts";
import { quickstartCommand } from "./quickstart.ts";
import { reconcileCommand } from "./reconcile.ts";
import { redirectorCommand } from "./redirector.ts";
import { revokeCommand } from "./revoke.ts";
import { showCommand } from "./show.ts";
import { statusCommand } from "./status.ts";
import { testAlertCommand } from "./test-alert.ts";
import { testNotifyCommand } from "./test-notify.ts";
import { unwantCommand, wantCommand } from "./want.ts";

/** Every command, in the order in which help lists them. */
export const COMMANDS: Command[] = [
  wantCommand,
  unwantCommand,
  reconcileCommand,
  daemonCommand,
  revokeCommand,
  cullCommand,
  statusCommand,
  showCommand,
  planCommand,
  logCommand,
  checkCommand,
  testNotifyCommand,
  testAlertCommand,
  quickstartCommand,
  redirectorCommand,
  completionCommand,
  helpCommand,
  accountCommand,
  accountThumbprintCommand,
  accountUrlCommand,
  importCommand,
  importLeCommand,
  importKeyCommand,
  importPemAccountCommand,
  importJwkAccountCommand,
];
