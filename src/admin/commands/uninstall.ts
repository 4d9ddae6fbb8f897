import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Command, Option } from 'commander';
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt, remove } from '../../shared/os/files.ts';
import { asServiceAccountIfUnsafe } from '../../shared/os/rights.ts';
import { INPUT_FILES } from '../../shared/settings/definitions.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { duration, withUser } from '../../shared/terminal/flags.ts';
import { installation, layoutFor } from '../../shared/terminal/inputs.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, shellWord } from '../../shared/text.ts';
import { disconnectCallers } from '../anka-cli/connections.ts';
import { type Options, stopService } from '../service/change.ts';
import { type ChangeFlags, forScripts, requireRights, runChange, withQuietMoment } from '../service/command.ts';
import { findOurLinks, removeLinks } from '../service/installed/links.ts';
import { bridgeFolderOf, homesOfFormat1 } from '../service/installed/migrate.ts';
import type { State } from '../service/installed/state.ts';
import type { Reporter } from '../service/reporter.ts';
import { reportConnection, reportDryRun } from '../service/summary.ts';
import { sudoFor } from '../sudo.ts';

type Flags = ChangeFlags & { purge?: boolean };

export function defineUninstall(program: Command): void {
  const uninstall = command(program, 'uninstall', 'remove the launchd service', run);
  withQuietMoment(withUser(uninstall)).option('--purge', 'also delete the key, the settings and the logs');
  // `uninstall` takes every flag of `restart`, although it starts nothing.
  forScripts(uninstall).addOption(new Option('--wait <duration>').argParser(duration).hideHelp());
}

function run(flags: Flags): Promise<number> {
  const findLayout = () => {
    const layout = layoutFor(flags.user);
    refuseWrongKind(layout);
    requireRights(layout, true);
    return layout;
  };
  return runChange(flags, findLayout, (state, options) => uninstall(state, flags, options));
}

/** Each step can be repeated, and none needs valid settings. */
async function uninstall(state: State, { purge }: Flags, options: Options): Promise<undefined> {
  const { layout, job, version } = state;
  const { reporter, dryRun } = options;
  const ownKeys = purge ? keysOutside(layout) : [];
  const links = findOurLinks(layout);
  const programs = [layout.program, layout.programs, bridgeFolderOf(layout)];
  // The plist goes first, so that launchd is never left with a job whose program is gone.
  const removals = [layout.plist, ...(purge ? storedData(layout) : programs)].filter(entryAt);
  // A CLI that still pointed at the proxy would fail every pull.
  const disconnect = async () => reportConnection(await disconnectCallers(layout, dryRun), reporter);
  await stopService(state, options, version ? disconnect : undefined);

  const removed = [...links.map(({ path }) => path), ...removals];
  reporter.addDifferences(removed.map((path) => `remove: ${path}`));
  reporter.changed ||= removed.length > 0;
  if (dryRun) {
    reportDryRun(job ? 'stop' : 'none', reporter);
    return;
  }
  removeLinks(links, layout, reporter.warn);
  for (const path of removals) remove(path);
  const name = layout.kind === 'agent' ? 'LaunchAgent' : 'LaunchDaemon';
  reporter.say(job || removed.length > 0 ? `Removed the ${name}.` : `No ${name} is installed.`);
  reportWhatStays(layout, ownKeys, reporter);
}

/** What only `--purge` removes. */
const storedData = (layout: Layout) =>
  [layout.home, ...homesOfFormat1(layout), dirname(layout.logFile)].filter(entryAt);

/** The advice is `rm`, because the command that could run `--purge` may just have been removed. */
function reportWhatStays(layout: Layout, ownKeys: string[], reporter: Reporter): void {
  const kept = storedData(layout);
  if (kept.length > 0) reporter.say('Kept the key, the settings and the logs, for a later install. To delete them:');
  for (const path of kept) reporter.print(`  ${sudoFor(layout)}rm -r ${shellWord(path)}`);
  if (ownKeys.length > 0) reporter.say('The settings also named these keys, which are your own files. To delete them:');
  for (const path of ownKeys) reporter.print(`  ${sudoFor(layout)}rm ${shellWord(printable(path))}`);
}

/** Someone who has only the other kind of installation has forgotten `--user`, or added it by mistake. */
function refuseWrongKind(layout: Layout): void {
  const found = installation();
  if (!found || found.kind === layout.kind || entryAt(layout.plist) || entryAt(layout.home)) return;
  if (found.kind === 'daemon')
    throw new Error('there is no LaunchAgent, but a LaunchDaemon; run `sudo anka-auth-proxy uninstall`');
  throw new Error('there is no LaunchDaemon, but a LaunchAgent; run `anka-auth-proxy uninstall --user`, without sudo');
}

function keysOutside({ settings, home }: Layout): string[] {
  const { values } = new SettingsReader({ env: {}, file: settings });
  const paths = INPUT_FILES.filter((name) => name.includes('KEY')).flatMap((name) => values[name] ?? []);
  return paths.filter((path) => !path.startsWith(`${home}/`) && asServiceAccountIfUnsafe(path, () => existsSync(path)));
}
