// What the changing commands share: their flags, the installation that they are about, and how they end.
import { type Command, Option } from 'commander';
import { messageOf } from '../../shared/failure.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt } from '../../shared/os/files.ts';
import { Problem } from '../../shared/problem.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { settingNamed } from '../../shared/settings/definitions.ts';
import { environment } from '../../shared/settings/environment.ts';
import { SettingsError } from '../../shared/settings/settings-error.ts';
import { parseSettingsFile } from '../../shared/settings/settings-file.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { duration, withUser } from '../../shared/terminal/flags.ts';
import { EXIT, installation, layoutFor, UsageError } from '../../shared/terminal/inputs.ts';
import { complain, print, takeWarnings } from '../../shared/terminal/output.ts';
import { printableJson, shellWord } from '../../shared/text.ts';
import { VERSION } from '../../shared/version.ts';
import { withSudo } from '../sudo.ts';
import { type Options, withInstallation } from './change.ts';
import { LAUNCHER } from './installed/program.ts';
import type { State } from './installed/state.ts';
import { findService } from './launchd/service.ts';
import { installedSources } from './plan/inputs.ts';
import { Reporter } from './reporter.ts';

export interface ChangeFlags {
  user?: boolean;
  now?: boolean;
  maxWait?: number;
  /** Missing for the commands that start nothing. */
  wait?: number;
  strict?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

export function withService(base: Command): Command {
  const wait = new Option('--wait <duration>', 'how long it may take to get ready').argParser(duration);
  return withUser(base).addOption(wait.default(30_000, '30s'));
}

export const withRestart = (base: Command) => withQuietMoment(withService(base));

export const withStrict = (base: Command) =>
  base.option('--strict', 'refuse a name that is no setting, instead of warning');

export function withQuietMoment(base: Command): Command {
  return base
    .option('--now', 'do not wait for pulls and pushes to end')
    .option('--max-wait <duration>', 'cut those that have not ended after this long', duration);
}

export function forScripts(base: Command): Command {
  return base
    .option('--dry-run', 'try the change, and only print what it would do')
    .option('--json', 'print JSON: changed, ready, differences and warnings');
}

/** A command's own work. A problem that it returns fails the command, although the change stays. */
export type Work = (state: State, options: Options) => Promise<Problem | undefined>;

/** Returns the exit code. With `--json`, standard output gets exactly one object, also when `findLayout` throws. */
export async function runChange(flags: ChangeFlags, findLayout: () => Layout, work: Work): Promise<number> {
  const { json, dryRun, now, wait: waitMs = 0, maxWait: maxWaitMs } = flags;
  const options = { reporter: new Reporter(json), dryRun, now, waitMs, maxWaitMs };
  let problem: Problem | undefined;
  try {
    problem = await withInstallation(findLayout(), options, (state) => work(state, options));
  } catch (error) {
    if (json) await printForScript(flags, options.reporter, error);
    throw error;
  }
  if (json) await printForScript(flags, options.reporter, problem);
  if (problem) complain(problem);
  return problem ? EXIT.failed : EXIT.ok;
}

async function printForScript(flags: ChangeFlags, { changed, differences }: Reporter, error: unknown): Promise<void> {
  const layout = installation(flags);
  const running = layout && (await findService(layout).catch(() => undefined));
  // The warnings of bad settings are printed only with their errors, after this.
  const cautions = error instanceof SettingsError ? error.cautions : [];
  const json = {
    changed,
    ready: running?.health.ready ?? false,
    differences,
    warnings: [...takeWarnings(), ...cautions.map(({ message }) => message)],
    error: error ? hideSecrets(messageOf(error)) : undefined,
  };
  print(printableJson(json));
}

export function installedLayout({ user }: ChangeFlags): Layout {
  const layout = user ? layoutFor(true) : installation();
  if (!layout || !entryAt(layout.home)) throw new Error('nothing is installed; run `anka-auth-proxy install` first');
  requireRights(layout, true);
  return layout;
}

export function requireRights({ kind }: Layout, usesLaunchd: boolean): void {
  const isRoot = process.getuid?.() === 0;
  if (kind === 'daemon' && !isRoot) throw new Error('a LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
  // `sudo` keeps HOME, but launchd would be asked about root's own agents.
  if (kind === 'agent' && isRoot && usesLaunchd && environment.SUDO_USER)
    throw new UsageError('a LaunchAgent belongs to its account; run this without sudo');
}

/** Only the installed version knows what its settings mean, and whether they work. */
export function requireThisVersion({ layout, version }: State): void {
  if (!version || version === VERSION) return;
  const install = `anka-auth-proxy install${layout.kind === 'agent' ? ' --user' : ''}`;
  const remedy = `run \`${install}\` to move to this one, or use ${shellWord(`${layout.program}/${LAUNCHER}`)}`;
  const problem = `version ${version} is installed, and this is ${VERSION}`;
  throw new Problem('other-version', problem, withSudo(layout, remedy));
}

/**
 * `NAME=` is refused for a name that is no setting, or that needs a value. But it is also the way to remove such a stray
 * line from the installed file, so those uses are split off before the rest is checked.
 */
export function splitOffStrayNames(given: string[], layout: Layout): { assignments: string[]; strayNames: string[] } {
  const { settingsFile } = new SettingsReader(installedSources(layout));
  const written = settingsFile ? parseSettingsFile(settingsFile.bytes).values : {};
  const isStray = (name: string) => !settingNamed(name) || !written[name]?.trim();
  const strayNames = Object.keys(written).filter((name) => isStray(name) && given.includes(`${name}=`));
  return { strayNames, assignments: given.filter((each) => !strayNames.some((name) => each === `${name}=`)) };
}
