// `reload`, `restart`, `stop` and `start`.
import type { Command } from 'commander';
import { entryAt } from '../../shared/os/files.ts';
import { withUser } from '../../shared/terminal/flags.ts';
import { command } from '../../shared/terminal/program.ts';
import { VERSION } from '../../shared/version.ts';
import { change, type Options, stopService } from '../service/change.ts';
import {
  type ChangeFlags,
  forScripts,
  installedLayout,
  requireThisVersion,
  runChange,
  type Work,
  withQuietMoment,
  withRestart,
  withService,
} from '../service/command.ts';
import type { State } from '../service/installed/state.ts';
import { installedSources } from '../service/plan/inputs.ts';
import { nothingToChange, reportDryRun, reportResult, warnOfStaleConnections } from '../service/summary.ts';

export function defineStartAndStop(program: Command): void {
  const define = (name: string, summary: string, work: Work) =>
    command(program, name, summary, (flags: ChangeFlags) => runChange(flags, () => installedLayout(flags), work));
  forScripts(withService(define('reload', 'try the settings file, and make the service read it again', reload)));
  forScripts(withRestart(define('restart', 'restart the service at a quiet moment', restart)));
  forScripts(
    withQuietMoment(withUser(define('stop', 'stop the service at a quiet moment, until the next boot', stop))),
  );
  forScripts(withService(define('start', 'start the service', start)));
}

async function reload(state: State, options: Options): ReturnType<Work> {
  const { layout, service } = state;
  requireThisVersion(state);
  if (!service) throw new Error('the service is not running; see `anka-auth-proxy logs`, and `start`');
  if (service.health.version !== VERSION) throw new Error('the service still runs another version; use `restart`');
  const result = await change(state, { mode: 'reload', sources: installedSources(layout) }, options);
  reportResult(result, options, 'Reloaded');
  const waiting = result.health?.pendingRestart ?? [];
  if (waiting.length > 0) options.reporter.say(`Waiting for \`anka-auth-proxy restart\`: ${waiting.join(', ')}`);
  return result.problem;
}

async function restart(state: State, options: Options, done?: string): ReturnType<Work> {
  const { layout } = state;
  requireThisVersion(state);
  if (!entryAt(layout.plist)) throw new Error('the service has been removed; run `anka-auth-proxy install`');
  const result = await change(state, { mode: 'restart', sources: installedSources(layout) }, options);
  reportResult(result, options, done);
  await warnOfStaleConnections(result, options);
  return result.problem;
}

async function start(state: State, options: Options): ReturnType<Work> {
  const health = state.service?.health;
  if (!health) return restart(state, options, 'Started');
  options.reporter.say(nothingToChange(health));
  return undefined;
}

/** It reads no settings, so it works whatever is wrong with those. */
async function stop(state: State, options: Options): ReturnType<Work> {
  const { reporter, dryRun } = options;
  await stopService(state, options);
  if (!state.job) reporter.say('Nothing to change. The service is stopped.');
  else if (dryRun) reportDryRun('stop', reporter);
  else reporter.say('Stopped, until `anka-auth-proxy start` or the next boot.');
  return undefined;
}
