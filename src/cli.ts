// Every command. The help, the completions and the man page are all made from these definitions.

import type { Command } from 'commander';
import { defineCompletion } from './admin/commands/completion.ts';
import { defineConfig } from './admin/commands/config.ts';
import { defineConnect } from './admin/commands/connect.ts';
import { defineDoctor } from './admin/commands/doctor.ts';
import { defineEnroll } from './admin/commands/enroll.ts';
import { defineInstall } from './admin/commands/install.ts';
import { defineLogs } from './admin/commands/logs.ts';
import { defineReport } from './admin/commands/report.ts';
import { defineRotate } from './admin/commands/rotate.ts';
import { defineStartAndStop } from './admin/commands/start-stop.ts';
import { defineStatus } from './admin/commands/status.ts';
import { defineUninstall } from './admin/commands/uninstall.ts';
import { defineServe } from './daemon/serve.ts';
import { defineDemo } from './demo/demo.ts';
import { defineHelp } from './shared/terminal/help.ts';
import { createProgram, runProgram } from './shared/terminal/program.ts';

export const main = (): Promise<void> => runProgram(defineProgram());

export function defineProgram(): Command {
  const program = createProgram();
  defineServe(program);
  defineDemo(program);
  defineDoctor(program);
  defineReport(program);
  defineStatus(program);
  defineLogs(program);
  defineInstall(program);
  defineConfig(program);
  defineStartAndStop(program);
  defineRotate(program);
  defineEnroll(program);
  defineUninstall(program);
  defineConnect(program);
  defineCompletion(program);
  defineHelp(program);
  return program;
}
