// How an installation is changed: plan, try, apply, and take back what does not work. Three rules decide:
//
// 1. A new login, URL or program is tried first (trial.ts). A change that fails its trial touches no file.
// 2. Any other change needs no trial.
// 3. Every server that served before has to serve afterwards (apply.ts), or the change is taken back (take-back.ts).
import type { Health } from '../../shared/contracts/health.ts';
import { messageOf } from '../../shared/failure.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt, makeFolders } from '../../shared/os/files.ts';
import { lock } from '../../shared/os/lock.ts';
import { Problem } from '../../shared/problem.ts';
import { listenForInterruption } from '../interruption.ts';
import { apply } from './apply.ts';
import { awaitHealth, isReady } from './await-health.ts';
import { makeLinks } from './installed/links.ts';
import { migrate } from './installed/migrate.ts';
import { isInUse, type Server, upstreamAt, usesLogin } from './installed/servers.ts';
import { readState, removeUnusedPrograms, type State, withFreshHealth } from './installed/state.ts';
import { discardUndo, isUntouched, type Undo } from './installed/undo.ts';
import { LaunchdJob, NoLaunchd } from './launchd/launchctl.ts';
import type { Request } from './plan/inputs.ts';
import { type Plan, planChange } from './plan/plan.ts';
import { awaitQuietMoment, type QuietOptions } from './quiet.ts';
import { stage } from './stage.ts';
import { takeBack, takeBackKilledChange } from './take-back.ts';
import { runTrial, type Trial, whyCannotListen } from './trial.ts';

export interface Options extends QuietOptions {
  /** Stop after the trial. */
  dryRun?: boolean;
  /** How long the service may take to show the change. */
  waitMs: number;
}

export interface Result {
  plan: Plan;
  /** The service's, unless it is stopped or has not been given the change. */
  health?: Health;
  /** Why the command exits with 1, although the change stays. */
  problem?: Problem;
  /** The login works at every server now, so the one before is no longer needed. */
  worksEverywhere: boolean;
}

/** Gives `work` the installation to itself, in the present format, and without what a killed command has left. */
export async function withInstallation<T>(
  layout: Layout,
  options: Options,
  work: (state: State) => Promise<T>,
): Promise<T> {
  const { reporter, dryRun } = options;
  const unlock = entryAt(layout.home) && !dryRun ? await lock(layout.home) : undefined;
  try {
    reporter.changed = await migrate(layout, reporter.warn, dryRun);
    await takeBackKilledChange(layout, options);
    return await work(await readState(layout));
  } finally {
    unlock?.();
  }
}

/** Throws if the change is refused or taken back. */
export async function change(found: State, request: Request, options: Options): Promise<Result> {
  const { reporter, dryRun } = options;
  const plan = await planChange(found, request);
  for (const warning of plan.warnings) reporter.warn(warning);
  if (plan.action === 'restart' && !found.hasLaunchd && !dryRun) throw new NoLaunchd();

  const state = await withFreshHealth(found);
  const trial = await runTrial(state, plan);
  for (const warning of trial.warnings) reporter.warn(warning);
  reporter.addDifferences(plan.differences);
  plan.record.addLogins([...loggedInAt(plan, state.service?.health), ...trial.passed]);
  const result = dryRun ? resultOf(plan, trial, state.service?.health) : await carryOut(state, plan, trial, options);
  reporter.changed ||= plan.changesAnything;
  return result;
}

/** `beforeStop` is for work that needs the service, and that must not come before the quiet moment. */
export async function stopService(state: State, options: Options, beforeStop?: () => Promise<void>): Promise<void> {
  const { layout, job } = state;
  const { reporter, dryRun } = options;
  if (job) reporter.addDifferences(['service: running -> stopped']);
  const drainLeftMs = dryRun ? undefined : await awaitQuietMoment(state, 'stop', options);
  await beforeStop?.();
  if (job && drainLeftMs) await new LaunchdJob(layout).stop(drainLeftMs());
  reporter.changed ||= job !== undefined;
}

async function carryOut(state: State, plan: Plan, trial: Trial, options: Options): Promise<Result> {
  const { layout } = plan;
  const { reporter } = options;
  const drainLeftMs = await awaitQuietMoment(state, plan.action, options);
  // A first installation gets its folder, and so its lock, only now that its settings have been tried.
  makeFolders(layout.home);
  const unlock = await lock(layout.home);
  try {
    const before = state.service?.health;
    // A server that is served with an earlier login has refused the present one already, so it cannot be required.
    const served = plan.servers.filter(
      (server) => isInUse(server, before) && !upstreamAt(server, before)?.pendingCredentials,
    );
    const undo = stage(state, plan, [...served, ...trial.passed]);
    const { health, problem } = await applyOrTakeBack(plan, undo, drainLeftMs, options);
    // From here on the change is final.
    discardUndo(layout);
    plan.record.addLogins(loggedInAt(plan, health));
    const result = resultOf(plan, trial, health);
    if (result.problem && !plan.changesAnything) return result;

    saveRecord(state, plan, health);
    makeLinks(plan.links, layout, reporter.warn);
    await removeUnusedPrograms(layout, plan.action === 'restart').catch((error: unknown) =>
      reporter.warn(`some unused files stay until the next change: ${messageOf(error)}`),
    );
    return { ...result, problem: problem ?? whyNotInForce(plan, health) ?? result.problem };
  } finally {
    unlock();
  }
}

async function applyOrTakeBack(
  plan: Plan,
  undo: Undo,
  drainLeftMs: () => number,
  { waitMs, reporter }: Options,
): Promise<Pick<Result, 'health' | 'problem'>> {
  const { layout, action, isFirstInstallation } = plan;
  const { signal, stopListening } = listenForInterruption();
  try {
    // A first installation has nothing to go back to, so it waits for launchd to start it again.
    const wait = { layout, waitMs, signal, endsWithProcess: !isFirstInstallation };
    const health = await apply(undo, 'forward', action, drainLeftMs(), wait);
    if (!health || !isFirstInstallation) return { health };
    return { health: await awaitHealth(wait, isReady).catch(() => health) };
  } catch (error) {
    const cannotListen = await whyCannotListen(plan.settings, await readState(layout));
    const cause = cannotListen ? `${cannotListen.message}, and ${messageOf(error)}` : messageOf(error);
    const why = `${cause} (see \`anka-auth-proxy logs\` and \`doctor\`)`;
    if (isFirstInstallation && entryAt(layout.plist)) return { problem: new Problem('not-ready', why) };
    if (!isUntouched(layout, undo))
      return { problem: new Problem('edited', `the change failed, but stays, as a file was edited meanwhile: ${why}`) };
    // The service ends as the command found it, so one that was stopped is stopped again.
    const wayBack = action === 'restart' && !undo.wasLoaded ? 'stop' : action;
    throw new Error(`the change failed, ${await takeBack(layout, undo, wayBack, drainLeftMs(), reporter)}: ${why}`);
  } finally {
    stopListening();
  }
}

function saveRecord({ job }: State, { record, servers, stored, replacedKeyIds }: Plan, health?: Health): void {
  const keyIds = servers.flatMap(({ keyId }) => keyId ?? []);
  record.setKeyIds(keyIds, replacedKeyIds);
  // The earlier settings may hold a secret that has just been removed, so they stay only while a process runs them.
  if (health) record.confirmedSettings = stored.text;
  else if (!job) record.confirmedSettings = undefined;
  record.save();
}

function loggedInAt({ servers }: Plan, health?: Health): Server[] {
  return servers.filter((server) => usesLogin(server, health) && upstreamAt(server, health)?.hasLoggedIn);
}

function resultOf(plan: Plan, trial: Trial, health?: Health): Result {
  const works = (server: Server) =>
    trial.passed.includes(server) || (isInUse(server, health) && usesLogin(server, health));
  const problem = whyNotWorking(plan, trial, health);
  return { plan, health, problem, worksEverywhere: plan.servers.every(works) };
}

function whyNotInForce({ layout, settingsDigest }: Plan, health?: Health): Problem | undefined {
  if (!health || health.inForce?.settings === settingsDigest) return undefined;
  return new Problem('edited', `${layout.settings} was edited meanwhile`, 'run the command again');
}

/** Exit 0 needs one server of each kind at which the login works, or has worked and is not refused now. */
function whyNotWorking(plan: Plan, trial: Trial, health?: Health): Problem | undefined {
  const { servers, record, action, mode, isUntriable } = plan;
  const isOnlyStored = mode === 'install, no start' || (action === 'write only' && trial.warnings.length === 0);
  if (isOnlyStored || isUntriable) return undefined;
  const isRefused = (server: Server) => upstreamAt(server, health)?.state === 'unauthenticated';
  const isProven = (server: Server) =>
    trial.passed.includes(server) || (record.hasWorked(server) && !isRefused(server));
  const provenKinds = servers.filter(isProven).map(({ service }) => service);
  const lacking = servers.find(({ service }) => !provenKinds.includes(service));
  if (!lacking) return undefined;
  const problem = isRefused(lacking) ? 'the service cannot log in' : 'the login is not known to work on this node';
  const cause = upstreamAt(lacking, health)?.lastError;
  return new Problem('unproven', cause ? `${problem}: ${cause}` : problem);
}
