// Whether a change that stays is also a success: the last column of the table in decide.ts.
import { type Health, servesWithLoginInForce } from '../../shared/contracts/health.ts';
import { Problem } from '../../shared/problem.ts';
import type { Decision, Verdict } from './decide.ts';
import { hasLoggedIn } from './legacy.ts';
import type { Action, Desired, Plan } from './plan/plan.ts';
import { type Server, seemsToUseLogin, upstreamAt } from './servers.ts';
import type { CurrentState } from './state.ts';

/** The service once it has the change. */
export interface Afterwards {
  /** Missing if it does not run, or has not been given the change. */
  health?: Health;
  /** The job's name in launchd, after a restart. */
  target?: string;
  /** Why the command exits with 1, although the change stays. */
  problem?: Problem;
}

export interface Result extends Afterwards {
  plan: Plan;
  action: Action;
  /** Something was written or removed, or the service was reloaded, restarted or stopped. */
  changed: boolean;
  /** The desired login works at every server now, so the one before is no longer needed. */
  worksEverywhere: boolean;
}

/** A dry run has no `afterwards`. */
export function resultOf(state: CurrentState, plan: Plan, decision: Decision, afterwards: Afterwards = {}): Result {
  const { desired, removals, linksToMake, linksToRemove } = plan;
  const { action } = decision;
  const changesFiles = [desired?.writes ?? [], removals, linksToMake, linksToRemove].some(({ length }) => length > 0);
  const changed = changesFiles || (action !== 'none' && action !== 'write only');
  // A service that is left alone stays as it was found.
  const health = action === 'none' ? state.service?.health : afterwards.health;
  const result = { ...afterwards, plan, action, changed, health, worksEverywhere: false };
  if (!desired) return result;

  const proven = provenServers(state, desired, decision, health);
  const problem =
    afterwards.problem ?? whyNotInForce(desired, health) ?? whyNotWorking(desired, decision, proven, health);
  const worksNow = (server: Server) => hasPassedTrial(server, decision) || (health && servesFrom(server, health));
  return { ...result, problem, worksEverywhere: desired.servers.every(worksNow) };
}

/** Writes down where the login has worked, so that a later command can tell an outage from a wrong login. */
export function recordWhatWorked(state: CurrentState, desired: Desired, decision: Decision, after?: Health): void {
  const { record, stored } = desired;
  if (after) record.confirmedSettings = stored.text;
  // No process runs the earlier settings any more, and they may hold a secret that has just been removed.
  else if (!state.job) record.confirmedSettings = undefined;
  record.save(provenServers(state, desired, decision, after));
}

/** The servers at which the desired login has worked on this node: earlier, in the trial, or in the service. */
function provenServers({ service }: CurrentState, desired: Desired, decision: Decision, after?: Health): Server[] {
  const hasWorkedInService = (server: Server, health: Health | undefined) =>
    hasLoggedIn(upstreamAt(server, health)) && seemsToUseLogin(server, health, desired.changesLogin);
  return desired.servers.filter(
    (server) =>
      desired.record.hasWorked(server) ||
      hasPassedTrial(server, decision) ||
      hasWorkedInService(server, service?.health) ||
      hasWorkedInService(server, after),
  );
}

function hasPassedTrial(server: Server, { verdicts }: Decision): boolean {
  return verdicts.some((verdict) => verdict.server === server && verdict.row.finds === 'Success');
}

function whyNotInForce({ layout, digests }: Desired, after?: Health): Problem | undefined {
  const inForce = after?.inForce?.settings;
  if (inForce === undefined || inForce === digests.settings) return undefined;
  return new Problem('edited', `${layout.settings} was edited meanwhile`, 'run the command again');
}

/** Exit 0 needs one server of each kind. */
function whyNotWorking(desired: Desired, decision: Decision, proven: Server[], after?: Health): Problem | undefined {
  const { mode, changesLogin, isUntriable } = desired;
  // `--no-start` needs no proof. Nor does a change to a stopped service, unless it changes the login.
  const needsNoProof =
    isUntriable || mode === 'install, no start' || (decision.action === 'write only' && !changesLogin);
  const isGoodEnough = (server: Server) => {
    const exit0If = decision.verdicts.find((verdict) => verdict.server === server)?.row.exit0If;
    if (exit0If === 'Never') return false;
    if (exit0If === 'It serves afterwards') return !after || servesFrom(server, after);
    return needsNoProof || proven.includes(server);
  };
  const servedKinds = desired.servers.filter(isGoodEnough).map(({ service }) => service);
  const lacking = desired.servers.find(({ service }) => !servedKinds.includes(service));
  return lacking && explain(decision.verdicts.filter(({ server }) => server.service === lacking.service));
}

function servesFrom(server: Server, health: Health): boolean {
  const upstream = upstreamAt(server, health);
  return upstream !== undefined && servesWithLoginInForce(upstream);
}

function explain(verdicts: Verdict[]): Problem {
  const refusal = verdicts.find(({ row }) => row.exit0If === 'Never')?.problem;
  if (refusal) return refusal.about('the service cannot log in:');
  const cause = verdicts.find(({ problem }) => problem)?.problem;
  const problem = `the login is not known to work on this node${cause ? `: ${cause.problem}` : ''}`;
  return new Problem('unproven', problem, cause?.remedy);
}
