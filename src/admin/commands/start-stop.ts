// `reload`, `restart`, `stop` and `start`.

import type { Command } from 'commander';
import { entryAt } from '../../shared/os/files.ts';
import { withUser } from '../../shared/terminal/flags.ts';
import { say } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import type { Planner } from '../service/change.ts';
import { printResult } from '../service/change-output.ts';
import { installedLayout, installedSources } from '../service/installed.ts';
import { isOldestVersion } from '../service/legacy.ts';
import { NO_CHANGE, type Plan } from '../service/plan/plan.ts';
import { planSettings } from '../service/plan/settings.ts';
import { planStop } from '../service/plan/take-down.ts';
import type { Result } from '../service/result.ts';
import {
  type ChangeFlags,
  forScripts,
  runChange,
  withQuietMoment,
  withRestart,
  withService,
} from '../service/run-change.ts';
import type { CurrentState } from '../service/state.ts';

export function defineStartAndStop(program: Command): void {
  const reload = changing(planReload, describeReload);
  const restart = changing(planRestart, (result) => printResult(result));
  const stop = changing(planStop, describeStop);
  const start = changing(planStart, (result) => printResult(result, 'Started'));
  forScripts(
    withService(command(program, 'reload', 'try the settings file, and make the service read it again', reload)),
  );
  forScripts(withRestart(command(program, 'restart', 'restart the service at a quiet moment', restart)));
  forScripts(
    withQuietMoment(
      withUser(command(program, 'stop', 'stop the service at a quiet moment, until the next boot', stop)),
    ),
  );
  forScripts(withService(command(program, 'start', 'start the service', start)));
}

function changing(plan: Planner, describe: (result: Result) => void): (flags: ChangeFlags) => Promise<number> {
  return (flags) => runChange(flags, () => ({ layout: installedLayout(flags), plan, describe }));
}

function planReload(state: CurrentState): Promise<Plan> {
  if (!state.service) throw new Error('the service is not running; see `anka-auth-proxy logs`, and `start`');
  return planSettings(state, { mode: 'reload', sources: installedSources(state.layout) });
}

function planRestart(state: CurrentState): Promise<Plan> {
  if (!entryAt(state.layout.plist)) throw new Error('the service has been removed; run `anka-auth-proxy install`');
  return planSettings(state, { mode: 'restart', sources: installedSources(state.layout) });
}

function planStart(state: CurrentState): Promise<Plan> | Plan {
  return state.service ? NO_CHANGE : planRestart(state);
}

function describeReload(result: Result): void {
  const { health } = result;
  if (health && isOldestVersion(health)) {
    say('Asked. The service is an older release, which reloads only its credentials; see `anka-auth-proxy status`.');
    return;
  }
  printResult(result, 'Reloaded');
  if (health?.pendingRestart.length)
    say(`Waiting for \`anka-auth-proxy restart\`: ${health.pendingRestart.join(', ')}`);
}

function describeStop({ changed }: Result): void {
  say(
    changed ? 'Stopped, until `anka-auth-proxy start` or the next boot.' : 'Nothing to change. The service is stopped.',
  );
}
