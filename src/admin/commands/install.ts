import { dirname, join } from 'node:path';
import { type Command, Option } from 'commander';
import { localUrl } from '../../shared/net/addresses.ts';
import type { Problem } from '../../shared/problem.ts';
import { withSettings } from '../../shared/terminal/flags.ts';
import { layoutFor, type SettingsFlags, sourcesOf, UsageError } from '../../shared/terminal/inputs.ts';
import { print, say, wrapPath } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { shellWord } from '../../shared/text.ts';
import { VERSION } from '../../shared/version.ts';
import { connectCallers } from '../anka-cli/connecting.ts';
import { reportConnection } from '../anka-cli/report-connection.ts';
import { printNothingToChange, printUnusedFiles, sudoFor } from '../service/change-output.ts';
import { requireRights } from '../service/installed.ts';
import { LaunchdJob } from '../service/launchd/launchctl.ts';
import { LAUNCHER } from '../service/launchd/program.ts';
import type { Reporter } from '../service/options.ts';
import type { Desired, Plan } from '../service/plan/plan.ts';
import { planSettings } from '../service/plan/settings.ts';
import type { Result } from '../service/result.ts';
import { type ChangeFlags, forScripts, runChange, withRestart, withStrict } from '../service/run-change.ts';
import type { CurrentState } from '../service/state.ts';

interface Options extends SettingsFlags, ChangeFlags {
  runAs?: string;
  start: boolean;
  links: boolean;
  connect?: boolean;
}

export function defineInstall(program: Command): void {
  const install = command(program, 'install', 'install or upgrade the launchd service', run);
  withRestart(withSettings(install))
    .addOption(new Option('--run-as <user>', "the daemon's account (default: root, or as installed)").conflicts('user'))
    .option('--no-start', 'only write the files')
    .option('--no-links', 'do not link the command, its man page and its completion into /usr/local')
    .option('--connect', 'then point the anka CLI at the proxy, as `connect` does');
  forScripts(withStrict(install));
}

export function run(options: Options): Promise<number> {
  return runChange(options, () => {
    if (options.connect && !options.start) throw new UsageError('--connect needs a running service, so not --no-start');
    const layout = layoutFor(options.user);
    if (!options.dryRun) requireRights(layout, options.start);
    return {
      layout,
      plan: (state) => planInstall(state, options),
      describe: (result) => describe(result, options),
      describeDryRun,
      afterwards: options.connect ? (result, reporter) => connect(result, reporter, options) : undefined,
    };
  });
}

async function planInstall(state: CurrentState, options: Options): Promise<Plan> {
  const { layout, hasLaunchd } = state;
  const choosesSession = options.user && options.start && hasLaunchd;
  return planSettings(state, {
    mode: options.start ? 'install' : 'install, no start',
    sources: sourcesOf(options, layout),
    isStrict: options.strict,
    makesLinks: options.links,
    runAs: options.runAs,
    sessionType: choosesSession ? await new LaunchdJob(layout).sessionType() : undefined,
  });
}

async function connect(
  { plan: { desired } }: Result,
  reporter: Reporter,
  options: Options,
): Promise<Problem | undefined> {
  if (!desired) return undefined;
  const connection = await connectCallers(desired.layout, desired.settings.listen.registry, options.dryRun);
  reportConnection(connection, reporter);
  if (connection.problem) return connection.problem.about('the service is installed, but');
  if (connection.changed && !options.dryRun) reporter.say('Connected: `anka registry` goes through the proxy.');
  return undefined;
}

function describe(result: Result, options: Options): void {
  const { plan, action, changed, target, health, problem } = result;
  const installed = `Installed version ${VERSION}`;
  if (!changed || !plan.desired) {
    printNothingToChange(result);
    return;
  }
  if (action === 'write only') say(`${installed}, but not started.`);
  else if (!health) say(`${installed}, but the service does not work yet. launchd keeps trying it.`);
  else if (health.ready) say(`${installed}, and ready${target ? ` as ${target}` : ''}.`);
  else say(`${installed}, but not ready: ${health.reason}`);
  printPlaces(plan.desired);
  printUnusedFiles(result);
  if (!problem) printNextSteps(plan.desired, options);
}

function printPlaces({ layout, logFile }: Desired): void {
  const printPlace = (name: string, path: string) => print(wrapPath(path, `  ${name.padEnd(9)} `));
  printPlace('plist', layout.plist);
  printPlace('settings', layout.settings);
  printPlace('log', logFile);
  printPlace('command', join(layout.program, LAUNCHER));
}

function printNextSteps({ layout, settings: { listen } }: Desired, { connect }: Options): void {
  const commandFolder = dirname(join(layout.program, LAUNCHER));
  if (layout.kind === 'agent') {
    print('\nTo put the command on your PATH, run this, and add it to ~/.zprofile:');
    print(`  export PATH=${shellWord(commandFolder)}:"$PATH"`);
  }
  const steps: string[] = [];
  if (listen.registry && !connect) steps.push(`${sudoFor(layout)}anka-auth-proxy connect`);
  if (listen.queue) steps.push(`sudo ankacluster join ${shellWord(localUrl(listen.queue))} --skip-tests`);
  if (steps.length > 0) print('\nPoint Anka at it:');
  for (const step of steps) print(`  ${step}`);
}

function describeDryRun({ plan: { desired } }: Result): void {
  if (!desired?.writes.length) return;
  print('It would write:');
  for (const path of desired.writes) print(`  ${path}`);
  if (desired.writes.includes(desired.layout.plist)) print(`\n${desired.plist}`);
}
