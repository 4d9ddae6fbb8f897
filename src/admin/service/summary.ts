// What a changing command says at its end.
import { dirname } from 'node:path';
import type { Health } from '../../shared/contracts/health.ts';
import { pathsIn } from '../../shared/os/files.ts';
import { INPUT_FILES, type Values } from '../../shared/settings/definitions.ts';
import { shellWord } from '../../shared/text.ts';
import { type ConnectionResult, staleConnections } from '../anka-cli/connections.ts';
import { sudoFor } from '../sudo.ts';
import type { Options, Result } from './change.ts';
import type { Action, Plan } from './plan/plan.ts';
import type { Reporter } from './reporter.ts';

const DRY_RUN_ACTIONS: Record<Action, string> = {
  none: 'The service would be left alone.',
  'write only': 'The service would not be started.',
  reload: 'The change would apply without a restart.',
  restart: 'The service would be started, or restarted.',
  stop: 'The service would be stopped.',
};

export function reportDryRun(action: Action, reporter: Reporter): void {
  reporter.say(reporter.changed ? `This is a dry run. ${DRY_RUN_ACTIONS[action]}` : 'Nothing to change.');
}

/** `done` says what has happened to a service that runs. */
export function reportResult(result: Result, { reporter, dryRun }: Options, done?: string): void {
  const { plan, health } = result;
  if (dryRun) {
    reportDryRun(plan.action, reporter);
    return;
  }
  reporter.say(summaryOf(result, done ?? (plan.action === 'restart' ? 'Restarted' : 'Applied')));
  for (const { service, url, pendingCredentials, keyCommandError } of health?.upstreams ?? []) {
    const why = pendingCredentials ?? keyCommandError;
    if (why) reporter.say(`The ${service} ${url} keeps the old credentials for now: ${why}`);
  }
  // A key is never offered for deletion unless its successor works.
  const unused = result.worksEverywhere ? unusedFiles(plan) : [];
  if (unused.length > 0) reporter.say('No longer used, but kept on disk. To remove:');
  for (const path of unused) reporter.print(`  ${sudoFor(plan.layout)}rm ${shellWord(path)}`);
}

/** The files in the private folder that a setting named before the change, and that none names now. */
function unusedFiles({ layout, installed, stored }: Plan): string[] {
  const filesNamedBy = (values: Values) => INPUT_FILES.flatMap((name) => values[name] ?? []);
  const stillNamed = filesNamedBy(stored.values);
  // A "path" may be a whole key that was pasted there, which is too long to be looked up. So its folder is listed.
  const exists = (path: string) => pathsIn(dirname(path)).includes(path);
  return [...new Set(filesNamedBy(installed.values))].filter(
    (path) => path.startsWith(`${layout.privateDir}/`) && !stillNamed.includes(path) && exists(path),
  );
}

export function nothingToChange(health?: Health): string {
  if (!health) return 'Nothing to change.';
  if (health.ready) return 'Nothing to change. The service is ready.';
  return `Nothing to change, but the service is not ready: ${health.reason}`;
}

function summaryOf({ plan, health }: Result, done: string): string {
  if (!plan.changesAnything) return nothingToChange(health);
  if (health) return health.ready ? `${done}, and ready.` : `${done}, but the service is not ready: ${health.reason}`;
  if (plan.mode === 'install, no start') return `${done}, but not started.`;
  if (plan.action === 'write only') return 'Stored. The service is not running, so that applies at its next start.';
  return 'Stored, but the service does not work yet. launchd keeps trying it.';
}

/** Makes what was done to the `anka` CLIs a part of a change's own report. */
export function reportConnection({ changed, differences, warnings }: ConnectionResult, reporter: Reporter): void {
  for (const warning of warnings) reporter.warn(warning);
  reporter.addDifferences(differences);
  reporter.changed ||= changed;
}

/** Names each `anka` CLI that still points where the registry listener was. */
export async function warnOfStaleConnections({ plan }: Result, { reporter }: Options): Promise<void> {
  const former = plan.formerListen.registry;
  if (!former) return;
  for (const warning of await staleConnections(former, plan.settings.listen.registry)) reporter.warn(warning);
}
