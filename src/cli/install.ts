import { dirname, join } from 'node:path';
import { change } from '../change/change.ts';
import { type Plan, planChange, type RequestedChange } from '../change/plan.ts';
import { LaunchdJob } from '../launchd/launchctl.ts';
import { localUrl } from '../net/addresses.ts';
import { entryAt } from '../system/files.ts';
import { VERSION } from '../version.ts';
import { type ChangeFlags, changeOptions, exitCodeOf, requireRights, sayUnused } from './changing.ts';
import { print, say, shellWord, warn, wrap } from './output.ts';
import { EXIT, layoutFor, type SettingsFlags, sourcesOf } from './shared.ts';

interface Options extends SettingsFlags, ChangeFlags {
  runAs?: string;
  start: boolean;
  dryRun?: boolean;
}

export async function run(options: Options): Promise<number> {
  const layout = layoutFor(options.user);
  const isLive = options.start && !options.dryRun;
  const request = async (): Promise<RequestedChange> => {
    return {
      layout,
      sources: sourcesOf(options, layout),
      // The build is flat: this code is in a file directly under dist/.
      program: { root: dirname(import.meta.dirname), node: process.execPath },
      runAs: options.runAs,
      sessionType: options.user && isLive ? await new LaunchdJob(layout).sessionType() : undefined,
    };
  };
  if (options.dryRun) return showPlan(await planChange(await request()));

  requireRights(layout, isLive);
  const outcome = await change(layout, changeOptions(options, isLive ? 'or start' : 'never'), request);
  const { plan, target, health } = outcome;
  if (health?.ready) say(`Installed version ${VERSION}, and ready${target ? ` as ${target}` : ''}.`);
  else say(`Installed version ${VERSION}, but not ${health ? `ready: ${health.reason}` : 'started.'}`);
  const launcher = join(layout.program, 'bin', 'anka-auth-proxy');
  const places = {
    plist: layout.plist,
    settings: layout.settings,
    log: plan.logFile,
    ...(entryAt(launcher) && { command: launcher }),
  };
  for (const [name, path] of Object.entries(places)) print(wrap(path.replaceAll(' ', '\0'), `  ${name.padEnd(9)} `));
  sayUnused(plan);
  print('\nPoint Anka at it:');
  const { registry, queue } = plan.settings.listen;
  if (registry) print(`  anka registry add proxy ${shellWord(localUrl(registry))}\n  anka registry set proxy`);
  if (queue) print(`  sudo ankacluster join ${shellWord(localUrl(queue))} --skip-tests`);
  return exitCodeOf(outcome);
}

function showPlan({ layout, copies, plist, warnings, differences }: Plan): number {
  warnings.forEach(warn);
  for (const difference of differences) say(`  ${difference}`);
  print(`Would copy the program to\n      ${layout.program}\nand write:`);
  for (const name of copies.keys()) print(`  600 ${join(layout.secrets, name)}`);
  print(`  600 ${layout.settings}\n  644 ${layout.notice}\n  644 ${layout.plist}\n\n${plist}`);
  return EXIT.ok;
}
