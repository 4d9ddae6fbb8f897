import { dirname, join } from 'node:path';
import { type Command, Option } from 'commander';
import { localUrl } from '../../shared/net/addresses.ts';
import { entryAt } from '../../shared/os/files.ts';
import { Problem } from '../../shared/problem.ts';
import { definitionOf, KEY_PREFIXES, keySources, NAMES, settingNamed } from '../../shared/settings/definitions.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { withSettings } from '../../shared/terminal/flags.ts';
import { layoutFor, type SettingsFlags, sourcesOf, UsageError } from '../../shared/terminal/inputs.ts';
import { wrapPath } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { shellWord } from '../../shared/text.ts';
import { VERSION } from '../../shared/version.ts';
import { connectCallers } from '../anka-cli/connections.ts';
import { change, type Options } from '../service/change.ts';
import {
  type ChangeFlags,
  forScripts,
  requireRights,
  runChange,
  splitOffStrayNames,
  withRestart,
  withStrict,
} from '../service/command.ts';
import { LAUNCHER } from '../service/installed/program.ts';
import type { State } from '../service/installed/state.ts';
import { LaunchdJob } from '../service/launchd/launchctl.ts';
import type { Request } from '../service/plan/inputs.ts';
import type { Plan } from '../service/plan/plan.ts';
import type { Reporter } from '../service/reporter.ts';
import { reportConnection, reportResult, warnOfStaleConnections } from '../service/summary.ts';
import { sudoFor } from '../sudo.ts';

interface Flags extends SettingsFlags, ChangeFlags {
  runAs?: string;
  start: boolean;
  links?: boolean;
  downgrade?: boolean;
  connect?: boolean;
}

export function defineInstall(program: Command): void {
  const install = command(program, 'install', 'install or upgrade the launchd service', run);
  withRestart(withSettings(install))
    .addOption(new Option('--run-as <user>', "the daemon's account (default: root, or as installed)").conflicts('user'))
    .option('--no-start', 'only write the files')
    .option('--links', 'link the command, its man page and its completion into /usr/local again')
    .option('--no-links', 'make no such links, now or in an upgrade')
    .option('--downgrade', 'install this version over a later one')
    .option('--connect', 'then point the anka CLI at the proxy, as `connect` does');
  forScripts(withStrict(install));
}

function run(flags: Flags): Promise<number> {
  const findLayout = () => {
    if (flags.connect && !flags.start) throw new UsageError('--connect needs a running service, so not --no-start');
    const layout = layoutFor(flags.user);
    if (!flags.dryRun) requireRights(layout, flags.start);
    return layout;
  };
  return runChange(flags, findLayout, (state, options) => install(state, flags, options));
}

async function install(state: State, flags: Flags, options: Options): Promise<Problem | undefined> {
  const { reporter } = options;
  if (!flags.downgrade) refuseDowngrade(state);
  const result = await change(state, await requestOf(state, flags, reporter), options);
  const { plan } = result;
  reportResult(result, options, `Installed version ${VERSION}`);
  if (flags.dryRun) reportWrites(plan, reporter);
  else if (plan.changesAnything) reportPlaces(plan, reporter);
  if (result.problem) return result.problem;

  if (!flags.dryRun) reportNextSteps(plan, flags, reporter);
  const problem = flags.connect ? await connect(plan, options) : undefined;
  await warnOfStaleConnections(result, options);
  return problem;
}

function refuseDowngrade({ version }: State): void {
  if (!version || !isLaterRelease(version)) return;
  const problem = `nothing was changed, as version ${version} is installed, and this is ${VERSION}`;
  throw new Problem('downgrade', problem, 'add --downgrade to go back to it');
}

/** A suffix such as `-rc.1` is left out, because it would sort after the release that it precedes. */
function isLaterRelease(version: string): boolean {
  const numbersOf = (text: string) => text.replace(/[-+].*/, '');
  return numbersOf(version).localeCompare(numbersOf(VERSION), 'en', { numeric: true }) > 0;
}

async function requestOf({ layout, hasLaunchd }: State, flags: Flags, reporter: Reporter): Promise<Request> {
  const { assignments, strayNames } = splitOffStrayNames(flags.set ?? [], layout);
  const sources = sourcesOf({ ...flags, set: assignments }, layout);
  const choosesSession = flags.user && flags.start && hasLaunchd;
  return {
    mode: flags.start ? 'install' : 'install, no start',
    sources: entryAt(layout.settings) ? withoutShell(sources, reporter) : withShellForTheRest(sources, reporter),
    strayNames,
    isStrict: flags.strict,
    makesLinks: flags.links,
    runAs: flags.runAs,
    sessionType: choosesSession ? await new LaunchdJob(layout).sessionType() : undefined,
  };
}

/** The shell may hold the operator's own key, or settings for another node, so an installed one takes nothing from it. */
function withoutShell(sources: Sources, reporter: Reporter): Sources {
  const { env, flags } = sources;
  const ignored = NAMES.filter(
    (name) => env[name] && !flags?.[name] && name !== 'ANKA_ROOT_TOKEN' && !definitionOf(name).isBorrowed,
  );
  if (ignored.length > 0)
    reporter.warn(`an installed node takes nothing from the shell (${ignored.join(', ')}); use --set or --config`);
  return { ...sources, env: {} };
}

/** A first installation takes from the shell what `--config` leaves open, but never the root token that `enroll` needed. */
function withShellForTheRest(sources: Sources, reporter: Reporter): Sources {
  const { file, env, flags } = sources;
  const { values, settingsFile } = new SettingsReader({ file, env: {} });
  const statedKeys = KEY_PREFIXES.map(keySources).filter((alternatives) => alternatives.some((name) => values[name]));
  const closed = ['ANKA_ROOT_TOKEN', ...Object.keys(values), ...statedKeys.flat()];
  const open = Object.fromEntries(Object.entries(env).filter(([name]) => !closed.includes(settingNamed(name) ?? name)));
  const hasCredential = NAMES.some(
    (name) => definitionOf(name).isCredential && (flags?.[name] || values[name] || open[name]),
  );
  if (env.ANKA_ROOT_TOKEN && !hasCredential)
    reporter.warn('ANKA_ROOT_TOKEN is not taken from the shell; use it to make a key with `anka-auth-proxy enroll`');
  // A pipe, as from `<(command)`, can be read only once.
  const inMemory = file && settingsFile ? new Map([[file, settingsFile]]) : undefined;
  return { ...sources, env: open, inMemory };
}

async function connect({ layout, settings }: Plan, { reporter, dryRun }: Options): Promise<Problem | undefined> {
  const connection = await connectCallers(layout, settings.listen.registry, dryRun);
  reportConnection(connection, reporter);
  if (connection.problem) return connection.problem.about('the service is installed, but');
  if (connection.changed && !dryRun) reporter.say('Connected: `anka registry` goes through the proxy.');
  return undefined;
}

function reportWrites({ layout, writes, plist }: Plan, reporter: Reporter): void {
  if (writes.length > 0) reporter.print('It would write:');
  for (const path of writes) reporter.print(`  ${path}`);
  if (writes.includes(layout.plist)) reporter.print(`\n${plist}`);
}

function reportPlaces({ layout, logFile, isFirstInstallation }: Plan, reporter: Reporter): void {
  const launcher = join(layout.program, LAUNCHER);
  const places = { plist: layout.plist, settings: layout.settings, log: logFile, command: launcher };
  for (const [name, path] of Object.entries(places)) reporter.print(wrapPath(path, `  ${name.padEnd(9)} `));
  if (layout.kind === 'daemon' || !isFirstInstallation) return;
  reporter.print('\nTo put the command on your PATH, run this, and add it to ~/.zprofile:');
  reporter.print(`  export PATH=${shellWord(dirname(launcher))}:"$PATH"`);
}

/** Only for a listener that is new. */
function reportNextSteps({ layout, settings, formerListen }: Plan, { connect }: Flags, reporter: Reporter): void {
  const { registry, queue } = settings.listen;
  const steps: string[] = [];
  if (registry && !formerListen.registry && !connect) steps.push(`${sudoFor(layout)}anka-auth-proxy connect`);
  if (queue && !(formerListen.queue && localUrl(formerListen.queue) === localUrl(queue)))
    steps.push(`sudo ankacluster join ${shellWord(localUrl(queue))} --skip-tests`);
  if (steps.length > 0) reporter.print('\nPoint Anka at it:');
  for (const step of steps) reporter.print(`  ${step}`);
}
