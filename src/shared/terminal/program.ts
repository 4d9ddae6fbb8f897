// What every command has in common: how it is defined, with whose rights it runs, and how its errors are printed.

import { dirname } from 'node:path';
import { type Command, CommanderError } from 'commander';
import { codeOf, messageOf } from '../failure.ts';
import { type Layout, layoutAround } from '../installation/layout.ts';
import { serviceAccountOf } from '../installation/service-account.ts';
import { absolute } from '../os/paths.ts';
import { confineTo, isConfined, isWritableByServiceAccount, restoreRootRights } from '../os/rights.ts';
import { hideSecrets } from '../secrets.ts';
import { SettingsError } from '../settings/settings-error.ts';
import { shellWord } from '../text.ts';
import { VERSION } from '../version.ts';
import { HelpfulCommand } from './help.ts';
import { EXIT, installation, layoutFor, UsageError } from './inputs.ts';
import { complain, warn } from './output.ts';

type Run = (options: never, operands: string[]) => Promise<number>;

export function createProgram(): Command {
  return new HelpfulCommand('anka-auth-proxy')
    .description('Authenticates the Anka registry and queue traffic of this machine, so that its clients need no key.')
    .version(VERSION)
    .showHelpAfterError('(add --help for the options)')
    .configureOutput({
      outputError: (text, write) => write(withoutUnknownValue(hideSecrets(text))),
    })
    .enablePositionalOptions()
    .exitOverride();
}

/** An unknown option such as `--token=...` may carry a secret. */
function withoutUnknownValue(message: string): string {
  return message.replace(/(unknown option '[^=']*)=.*'/s, "$1'");
}

/** Adds a command to `parent`. `run` returns the exit code. */
export function command(parent: Command, name: string, summary: string, run: Run): Command {
  const made = parent.command(name).description(summary);
  return made.action(async () => {
    await refuseDebugger();
    const options = made.optsWithGlobals();
    await confineRoot(made.name(), options);
    process.exitCode = await run(options as never, made.args);
  });
}

export async function runProgram(program: Command): Promise<void> {
  // A reader that has gone away, as `head` does, is no reason to crash.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  try {
    await program.parseAsync();
  } catch (error) {
    process.exitCode = reportError(error);
  }
}

/** Prints what a command has thrown, and returns the exit code. */
export function reportError(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
  if (error instanceof SettingsError) {
    for (const caution of error.cautions) warn(caution);
    for (const problem of error.errors) complain(problem);
    return EXIT.settings;
  }
  const message = messageOf(error);
  complain(codeOf(error) === 'EACCES' ? `${message}; ${remedyForDenial(error as NodeJS.ErrnoException)}` : message);
  return error instanceof UsageError ? EXIT.usage : EXIT.failed;
}

function remedyForDenial({ path = '', dest = path }: { path?: string; dest?: string }): string {
  if (isConfined()) return "that path is used with the rights of the service's account";
  const { home, plist, logFile } = layoutFor(true);
  const folderOfAgent = [home, dirname(plist), dirname(logFile)].find((folder) => dest.startsWith(folder));
  if (!folderOfAgent) return 'use sudo';
  // The commands refuse sudo for a LaunchAgent.
  const folder = shellWord(folderOfAgent);
  return `make it this account's own again: sudo chown -R "$(id -un)" ${folder} && chmod -R u+rwX ${folder}`;
}

/** These use nothing of an installation. */
const SELF_CONTAINED = ['demo', 'completion'];

/**
 * Makes root act as the service's account (see os/rights.ts). Root keeps its rights only for a self-contained
 * command, and for a `--config` file that the account cannot write.
 */
async function confineRoot(name: string, { user, config }: { user?: boolean; config?: string }): Promise<void> {
  if (SELF_CONTAINED.includes(name) || process.getuid?.() !== 0) return;
  const isInstaller = name === 'install' || name === 'uninstall';
  const named: Layout | undefined = config ? layoutAround(absolute(config)) : undefined;
  const layout = user || isInstaller ? layoutFor(user) : (named ?? installation());
  const account = layout && (await serviceAccountOf(layout));
  if (!account) return;
  // These would be loaded later, when the service's account may be unable to read the program's files.
  await Promise.all([import('../auth/forge.ts'), import('./pretty-log.ts')]);
  confineTo(account);
  if (config && !isInstaller && !isWritableByServiceAccount(config)) restoreRootRights();
}

/** On SIGUSR1 Node opens a debugger to every local account, in a process that may hold the key. */
async function refuseDebugger(): Promise<void> {
  // A listener takes the signal away from Node's own handler.
  process.on('SIGUSR1', () => {});
  // It may be open already, by a signal in the first moments or by NODE_OPTIONS.
  if (process.features.inspector) (await import('node:inspector')).close();
}
