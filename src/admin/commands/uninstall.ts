import { existsSync } from 'node:fs';
import { type Command, Option } from 'commander';
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt } from '../../shared/os/files.ts';
import { asServiceAccountIfUnsafe } from '../../shared/os/rights.ts';
import { INPUT_FILES } from '../../shared/settings/definitions.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { duration, withUser } from '../../shared/terminal/flags.ts';
import { installation, layoutFor } from '../../shared/terminal/inputs.ts';
import { print, say } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, shellWord } from '../../shared/text.ts';
import { disconnectCallers } from '../anka-cli/connecting.ts';
import { reportConnection } from '../anka-cli/report-connection.ts';
import { sudoFor } from '../service/change-output.ts';
import type { ChangeOptions } from '../service/options.ts';
import type { Plan } from '../service/plan/plan.ts';
import { keptByUninstall, planUninstall } from '../service/plan/take-down.ts';
import type { Result } from '../service/result.ts';
import { type ChangeFlags, forScripts, runChange, withQuietMoment } from '../service/run-change.ts';
import type { CurrentState } from '../service/state.ts';

type Options = ChangeFlags & { purge?: boolean };

export function defineUninstall(program: Command): void {
  const uninstall = command(program, 'uninstall', 'remove the launchd service', run);
  withQuietMoment(withUser(uninstall)).option('--purge', 'also delete the key, the settings and the logs');
  // `uninstall` takes every flag of `restart`, although it starts nothing.
  forScripts(uninstall).addOption(new Option('--wait <duration>').argParser(duration).hideHelp());
}

export function run(options: Options): Promise<number> {
  return runChange(options, () => {
    const layout = layoutFor(options.user);
    refuseWrongKind(layout);
    if (!options.user && process.getuid?.() !== 0)
      throw new Error('removing the LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
    const ownKeys = options.purge ? keysOutside(layout) : [];
    return {
      layout,
      plan: (state, changeOptions) => planWithDisconnect(state, options, changeOptions),
      describe: (result) => describe(result, layout, ownKeys),
    };
  });
}

/** A CLI that still pointed at the proxy would fail every pull. */
async function planWithDisconnect(state: CurrentState, { purge }: Options, options: ChangeOptions): Promise<Plan> {
  const plan = planUninstall(state, { purge });
  if (!state.program) return plan;
  const disconnect = async () => reportConnection(await disconnectCallers(state.layout, options.isDryRun), options);
  if (options.isDryRun) await disconnect();
  return { ...plan, beforeStop: disconnect };
}

function describe({ changed }: Result, layout: Layout, ownKeys: string[]): void {
  const name = layout.kind === 'agent' ? 'LaunchAgent' : 'LaunchDaemon';
  say(changed ? `Removed the ${name}.` : `No ${name} is installed.`);
  // The advice is `rm`, because the command that could run `--purge` may just have been removed.
  const kept = keptByUninstall(layout);
  if (kept.length > 0) say('Kept the key, the settings and the logs, for a later install. To delete them:');
  for (const path of kept) print(`  ${sudoFor(layout)}rm -r ${shellWord(path)}`);
  if (ownKeys.length > 0) say('The settings also named these keys, which are your own files. To delete them:');
  for (const path of ownKeys) print(`  ${sudoFor(layout)}rm ${shellWord(printable(path))}`);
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
