import { dirname, join } from 'node:path';
import { change } from '../change/change.ts';
import { entryAt } from '../change/files.ts';
import { type Plan, planChange, type Wish } from '../change/plan.ts';
import { LaunchdJob } from '../launchd/launchctl.ts';
import { localUrl } from '../net/addresses.ts';
import { type ChangeFlags, mannerOf, readAssignments, requireRights, sayUnused } from './changing.ts';
import { print, say, shellWord, warn } from './output.ts';
import { EXIT, layoutFor, type SettingsFlags, sourcesOf } from './shared.ts';

interface Options extends SettingsFlags, ChangeFlags {
  set?: string[];
  runAs?: string;
  start: boolean;
  dryRun?: boolean;
}

export async function run(options: Options): Promise<number> {
  const layout = layoutFor(options.user);
  const { flags, without } = readAssignments(options.set ?? []);
  const isLive = options.start && !options.dryRun;
  const wish = async (): Promise<Wish> => {
    const sources = sourcesOf(options, layout);
    const env = Object.fromEntries(
      Object.entries(sources.env).filter(([name]) => !without.some((each) => each === name.toUpperCase())),
    );
    return {
      layout,
      sources: { ...sources, env, flags: { ...sources.flags, ...flags }, without },
      // The build is flat: this code is in a file directly under dist/.
      program: { root: dirname(import.meta.dirname), node: process.execPath },
      runAs: options.runAs,
      sessionType: options.user && isLive ? await new LaunchdJob(layout).sessionType() : undefined,
    };
  };
  if (options.dryRun) return showPlan(await planChange(await wish()));

  requireRights(layout, isLive);
  const { plan, action, target } = await change(layout, mannerOf(options, isLive ? 'if needed' : 'never'), wish);
  say(action ? `Installed, and ready${target ? ` as ${target}` : ''}.` : 'Installed, but not started.');
  const launcher = join(layout.program, 'bin', 'anka-auth-proxy');
  const places = {
    plist: layout.plist,
    settings: layout.settings,
    log: plan.logFile,
    ...(entryAt(launcher) && { command: launcher }),
  };
  for (const [name, path] of Object.entries(places)) print(`  ${name.padEnd(9)} ${path}`);
  sayUnused(plan);
  print('\nPoint Anka at it:');
  const { registry, queue } = plan.settings.listen;
  if (registry) print(`  anka registry add proxy ${shellWord(localUrl(registry))}`);
  if (queue) print(`  sudo ankacluster join ${shellWord(localUrl(queue))} --skip-tests`);
  return EXIT.ok;
}

function showPlan({ layout, copies, plist, warnings, differences }: Plan): number {
  warnings.forEach(warn);
  for (const difference of differences) say(`  ${difference}`);
  print(`Would copy the program to\n      ${layout.program}\nand write:`);
  for (const name of copies.keys()) print(`  600 ${join(layout.secrets, name)}`);
  print(`  600 ${layout.settings}\n  644 ${layout.notice}\n  644 ${layout.plist}\n\n${plist}`);
  return EXIT.ok;
}
