import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { environment } from '../config/environment.ts';
import { readNotice } from '../config/layout.ts';
import { loadSettings, type Settings } from '../config/settings.ts';
import { install, recoverInterrupted } from '../launchd/install.ts';
import { LaunchdJob, runLaunchctl } from '../launchd/launchctl.ts';
import { type Plan, planInstall } from '../launchd/plan.ts';
import { localUrl } from '../net/addresses.ts';
import { awaitReady, readHealth } from '../ops/health-client.ts';
import { EXIT, layoutFor, print, type SettingsFlags, shellWord, sourcesOf, UsageError, warn } from './shared.ts';

interface Options extends SettingsFlags {
  user?: boolean;
  runAs?: string;
  start: boolean;
  dryRun?: boolean;
  wait: number;
}

export async function run(options: Options): Promise<number> {
  const layout = layoutFor(options.user);
  const isRoot = process.getuid?.() === 0;
  if (!options.dryRun) {
    if (!options.user && !isRoot) throw new Error('a LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
    // `sudo` keeps HOME, so root would leave files in that account's home that the account cannot read.
    if (options.user && isRoot && options.start && environment.SUDO_USER)
      throw new UsageError('run `install --user` without sudo');
    recoverInterrupted(layout);
  }

  const settings = await loadSettings(sourcesOf(options, layout));
  // The build is flat: this code is in a file directly under dist/.
  const program = { root: dirname(import.meta.dirname), node: process.execPath };
  const plan = await planInstall(settings, layout, program, options.runAs ?? readNotice(layout).runAs);
  [...settings.warnings, ...plan.warnings].forEach(warn);
  if (options.dryRun) {
    showPlan(plan);
    return EXIT.ok;
  }

  const starter = { job: new LaunchdJob(layout, runLaunchctl), untilReady: () => untilReady(settings, options.wait) };
  const target = await install(plan, options.start ? starter : undefined);
  print(target ? `Installed, and ready as ${target}.` : 'Installed, but not started.');
  const launcher = join(layout.program, 'bin', 'anka-auth-proxy');
  print(`  plist     ${layout.plist}\n  settings  ${layout.settings}\n  log       ${plan.logFile}`);
  if (existsSync(launcher)) print(`  command   ${shellWord(launcher)}`);
  print('\nPoint Anka at it:');
  const { registry, queue } = settings.listen;
  if (registry) print(`  anka registry add proxy ${shellWord(localUrl(registry))}`);
  if (queue) print(`  sudo ankacluster join ${shellWord(localUrl(queue))} --skip-tests`);
  return EXIT.ok;
}

async function untilReady({ listen }: Settings, waitMs: number): Promise<void> {
  const startedAt = performance.now();
  const read = async () => {
    const health = await readHealth(listen.ops);
    // A proxy that someone runs by hand would answer too, while the service fails on its ports.
    if (health.uptimeSeconds * 1000 > performance.now() - startedAt + 2000)
      throw new Error(`another proxy (pid ${health.pid}) has its ports`);
    return health;
  };
  const reason = await awaitReady(read, waitMs).then(
    (health) => health.reason,
    (error: Error) => error.message,
  );
  if (reason) throw new Error(`the service is not ready: ${reason} (see \`anka-auth-proxy logs\` and \`doctor\`)`);
}

function showPlan({ layout, files, plist }: Plan): void {
  print(`Would copy the program to ${layout.program}, and write:`);
  for (const { path, mode } of [...files.filter((file) => !file.path.startsWith(layout.program)), plist]) {
    print(`  ${mode.toString(8)} ${path}`);
  }
  print(`\n${plist.contents()}`);
}
