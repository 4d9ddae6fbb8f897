#!/usr/bin/env node
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { LEVELS } from '../config/log-levels.ts';
import type { SettingsError } from '../config/sources.ts';
import { codeOf, messageOf } from '../failure.ts';
import { parseDuration } from '../units.ts';
import { VERSION } from '../version.ts';
import { complain, EXIT, warn } from './shared.ts';

const program = new Command('anka-auth-proxy')
  .description('Authenticates the Anka registry and queue traffic of this machine, so that its clients need no key.')
  .version(VERSION)
  .showHelpAfterError('(add --help for the options)')
  .exitOverride();

/** A command's code is loaded only when it runs, which keeps `serve` small and quick to start. */
function command(
  name: string,
  summary: string,
  load: () => Promise<{ run(options: never): Promise<number> }>,
): Command {
  return program
    .command(name)
    .description(summary)
    .action(async (options) => {
      process.exitCode = await (await load()).run(options as never);
    });
}

function withConfig(base: Command): Command {
  return base.option('--config <file>', 'a file of NAME=value settings (default: the installed one)');
}

function withServers(base: Command): Command {
  return withConfig(base)
    .option('--registry <urls>', 'the real registry (ANKA_PROXY_REGISTRY_URL)')
    .option('--controller <urls>', 'the real controller (ANKA_PROXY_CONTROLLER_URL)');
}

function withSettings(base: Command): Command {
  return withServers(base)
    .option('--key-id <id>', "the UAK's id (ANKA_API_KEY_ID)")
    .option('--key-file <file>', "the UAK's private key (ANKA_API_KEY_FILE)");
}

function duration(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new InvalidArgumentError(`It ${messageOf(error)}.`);
  }
}

function count(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It should be a whole number.');
  return Number(text);
}

withSettings(command('serve', 'run the proxy in the foreground', () => import('./serve.ts')));

command('demo', 'push and pull through the proxy, against a built-in sandbox', () => import('./demo.ts')) //
  .option('--keep', 'leave the proxy and the sandbox running');

withSettings(command('doctor', 'find the first broken link, and say how to mend it', () => import('./doctor.ts'))) //
  .option('--json', 'print JSON');

withConfig(command('status', "show the running proxy's health", () => import('./status.ts')))
  .option('--json', 'print JSON')
  .option('--wait <duration>', 'wait this long for it to be ready', duration);

withConfig(command('logs', 'show the log', () => import('./logs.ts')))
  .option('-f, --follow', 'keep showing new lines')
  .option('-n, --lines <count>', 'how many past lines to show', count, 100)
  .addOption(new Option('--level <level>', 'the lowest level to show').choices(LEVELS))
  .option('--json', 'print the JSON lines');

withSettings(command('install', 'install or upgrade the launchd service', () => import('./install.ts')))
  .option('--user', 'a LaunchAgent of this account instead of a LaunchDaemon')
  .addOption(new Option('--run-as <user>', "the daemon's account (default: root, or as installed)").conflicts('user'))
  .option('--no-start', 'only write the files')
  .option('--dry-run', 'only print what would be written')
  .addOption(
    new Option('--wait <duration>', 'how long it may take to get ready').argParser(duration).default(30_000, '30s'),
  );

command('uninstall', 'remove the launchd service', () => import('./uninstall.ts'))
  .option('--user', "this account's LaunchAgent instead of the LaunchDaemon")
  .option('--purge', 'also delete the key, the settings and the logs');

withServers(
  command('enroll', 'make a key here and register its public half, using ANKA_ROOT_TOKEN', () => import('./enroll.ts')),
)
  .requiredOption('--id <id>', "the new key's id")
  .requiredOption('--out <file>', 'where to write the private key')
  .requiredOption('--ttl <duration>', 'how long the key is valid, such as 2160h', duration)
  .option('--group <group>', 'a permission group; may be repeated', (group, groups: string[] = []) => [
    ...groups,
    group,
  ])
  .option('--resume', 'finish an enrolment that failed, with the key that is already in --out');

/** Goes by name: the build gives each command its own copy of the error classes. */
function report(error: Error): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
  if (error.name === 'SettingsError') {
    const { warnings, problems } = error as SettingsError;
    warnings.forEach(warn);
    for (const problem of problems) complain(problem);
    return EXIT.settings;
  }
  complain(error.message + (codeOf(error) === 'EACCES' ? '; use sudo' : ''));
  return error.name === 'UsageError' ? EXIT.usage : EXIT.failed;
}

// A reader that has gone away, as `head` does, is no reason to crash.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

program.parseAsync().catch((error: Error) => {
  process.exitCode = report(error);
});
