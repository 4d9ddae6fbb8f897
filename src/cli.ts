// Every command and flag. The help, the completions and the man page are all made from these definitions.

import { Argument, type Command, Option } from 'commander';
import { defineChangingCommands } from './admin/commands/definitions/changing.ts';
import { COMPLETION_FILES } from './admin/commands/definitions/shells.ts';
import { LEVELS } from './shared/contracts/log-lines.ts';
import { hideSecrets } from './shared/secrets.ts';
import { command } from './shared/terminal/command.ts';
import { withSet, withSettings, withUser } from './shared/terminal/flags.ts';
import { defineHelp, HelpfulCommand } from './shared/terminal/help.ts';
import { count, duration, moment } from './shared/terminal/values.ts';
import { VERSION } from './shared/version.ts';

export function defineProgram(): Command {
  const program = new HelpfulCommand('anka-auth-proxy')
    .description('Authenticates the Anka registry and queue traffic of this machine, so that its clients need no key.')
    .version(VERSION)
    .showHelpAfterError('(add --help for the options)')
    .configureOutput({
      outputError: (text, write) => write(withoutUnknownValue(hideSecrets(text))),
    })
    .enablePositionalOptions()
    .exitOverride();

  defineRunning(program);
  defineDiagnosis(program);
  defineChangingCommands(program);
  defineConnecting(program);
  defineCompletion(program);
  defineHelp(program);
  return program;
}

/** An unknown option such as `--token=...` may carry a secret. */
function withoutUnknownValue(message: string): string {
  return message.replace(/(unknown option '[^=']*)=.*'/s, "$1'");
}

function defineRunning(program: Command): void {
  const serve = command(program, 'serve', 'run the proxy in the foreground', () => import('./daemon/serve.ts'));
  withSettings(serve);

  const demo = command(
    program,
    'demo',
    'push and pull through the proxy, against a built-in sandbox',
    () => import('./demo/demo.ts'),
  );
  demo.option('--keep', 'leave the proxy and the sandbox running');
}

function defineDiagnosis(program: Command): void {
  const doctor = command(
    program,
    'doctor',
    'find what is wrong, and say how to mend it',
    () => import('./admin/commands/doctor.ts'),
  );
  withSettings(doctor).option('--json', 'print JSON');

  const report = command(
    program,
    'report',
    'print what a bug report needs, without any secret',
    () => import('./admin/commands/report.ts'),
  );
  withSettings(report);

  const status = command(
    program,
    'status',
    "show the running proxy's health",
    () => import('./admin/commands/status.ts'),
  );
  withSet(status)
    .option('--json', 'print JSON')
    .option('--wait <duration>', 'wait this long for it to be ready', duration);

  const logs = command(program, 'logs', 'show the log', () => import('./admin/commands/logs.ts'));
  withSet(logs)
    .option('-f, --follow', 'keep showing new lines')
    .option('-n, --lines <count>', 'how many past lines to show (default: 100, or all with --since)', count)
    .option('--since <when>', 'only lines from then on: 10m, 14:30 or 2026-03-01T14:30', moment)
    .addOption(new Option('--level <level>', 'the lowest level to show').choices(LEVELS))
    .option('--template <text>', 'only the requests whose path or query holds this text')
    .option('--json', 'print the JSON lines');
}

function defineConnecting(program: Command): void {
  const loadConnect = async () => ({ run: (await import('./admin/commands/connect.ts')).connect });
  const connect = command(program, 'connect', "make the proxy the anka CLI's default registry", loadConnect);

  const loadDisconnect = async () => ({ run: (await import('./admin/commands/connect.ts')).disconnect });
  const disconnect = command(program, 'disconnect', "remove the proxy from the anka CLI's registries", loadDisconnect);

  for (const each of [connect, disconnect]) {
    withUser(each)
      .argument('[account...]', "whose CLI (default: yours, and under sudo root's too)")
      .option('--dry-run', 'only print what it would do')
      .option('--json', 'print JSON: changed, ready, differences and warnings');
  }
}

function defineCompletion(program: Command): void {
  const completion = command(
    program,
    'completion',
    "print a shell's completion script",
    () => import('./admin/commands/completion.ts'),
  );
  completion.addArgument(new Argument('<shell>', 'which shell').choices(Object.keys(COMPLETION_FILES)));
}
