// The one way to change an installed service: plan, prove, wait, write, rename, confirm, and otherwise rename back.
// The service can start at every moment, so a command that is killed only has to be run again.
import type { Layout } from '../config/layout.ts';
import { confineToServiceOf } from '../config/service-account.ts';
import { messageOf } from '../failure.ts';
import { LaunchdJob, NoLaunchd } from '../launchd/launchctl.ts';
import { stopTimeoutMs } from '../launchd/plist.ts';
import { findService, type RunningService } from '../launchd/service.ts';
import { LIMITS } from '../limits.ts';
import type { Health } from '../ops/health.ts';
import { entryAt, makeFolders, readText, rename } from '../system/files.ts';
import { lock } from '../system/lock.ts';
import { removeRetired, removeStaged, settleFolders, siblingsOf, wasLeftUnloaded } from './leftovers.ts';
import { type Plan, planChange, type RequestedChange } from './plan.ts';
import { prove, whyPortsAreTaken } from './proof.ts';
import { untilQuiet } from './quiet.ts';
import { awaitHealth, hasReloaded, isSettled, needsRestart, serves } from './readiness.ts';
import { stage } from './stage.ts';

export interface ChangeOptions {
  /** `never` only writes files. `if needed` leaves a stopped service stopped, while `or start` starts it. */
  restart: 'never' | 'if needed' | 'or start' | 'always';
  /** Do not wait for a quiet moment. */
  now?: boolean;
  /** For the quiet moment and the drain together. */
  maxWaitMs?: number;
  /** How long the service may take to show the change. */
  waitMs: number;
  say(line: string): void;
  warn(line: string): void;
  onBusy(health: Health, waitedMs: number, limitMs: number): void;
}

export interface Outcome {
  plan: Plan;
  action?: 'reload' | 'restart';
  /** In launchd, after a restart. */
  target?: string;
  health?: Health;
}

/** What a change finds, and means to do about it. */
interface Course extends Outcome {
  options: ChangeOptions;
  wasLoaded: boolean;
  running?: RunningService;
  /** The upstreams at which the new settings have worked. */
  proven: string[];
  /** How long a drain may still take. */
  drainLeftMs(): number;
}

/** `request` is asked once no other change can run. */
export async function change(
  layout: Layout,
  options: ChangeOptions,
  request: () => Promise<RequestedChange> | RequestedChange,
): Promise<Outcome> {
  const [previous] = siblingsOf(layout);
  if (entryAt(previous) && !entryAt(layout.home)) rename(previous, layout.home);
  else if (entryAt(previous))
    options.warn(
      `an interrupted upgrade has left the earlier key and settings in ${previous}; remove that once the service works`,
    );

  let unlock = entryAt(layout.home) && (await lock(layout.home));
  try {
    settleFolders(layout);
    await confineToServiceOf(layout);
    removeStaged(layout);
    const course = await prepare(await request(), options);
    // A first installation writes nothing until its settings have been checked.
    makeFolders(layout.home);
    unlock ??= await lock(layout.home);
    return await apply(course);
  } finally {
    unlock?.();
  }
}

async function prepare(requested: RequestedChange, options: ChangeOptions): Promise<Course> {
  const { layout } = requested;
  const { restart, now, maxWaitMs = Number.POSITIVE_INFINITY, say, warn, onBusy } = options;
  const mustRun =
    restart === 'always' || restart === 'or start' || (restart === 'if needed' && wasLeftUnloaded(layout));
  const job = restart === 'never' ? undefined : await inspect(layout, mustRun);
  const running = job && (await findService(layout));
  const plan = await planChange(requested, running);
  plan.warnings.forEach(warn);

  const isRestart = restart === 'always' || !running || needsRestart(plan, running.health);
  const action = job || mustRun ? (isRestart ? 'restart' : 'reload') : undefined;
  // A process that does not answer may still hold the ports itself.
  const taken =
    action &&
    entryAt(layout.plist) &&
    (running || !job?.pid) &&
    (await whyPortsAreTaken(plan.settings, running?.health));
  if (taken) throw new Error(`nothing was changed, as ${taken}`);
  const proven = await prove(plan, running?.health, action === 'restart', warn);

  for (const difference of plan.differences) say(`  ${difference}`);
  const [endAt, drainMs] = [performance.now() + maxWaitMs, stopTimeoutMs(readText(layout.plist))];
  const quietMs = Math.min(LIMITS.quietWaitMs, maxWaitMs - Math.min(drainMs, maxWaitMs / 2));
  if (running && action === 'restart' && !now && !(await untilQuiet(running.ops, quietMs, onBusy)))
    warn('transfers are still running; restarting all the same');
  if (running) say(action === 'restart' ? 'Restarting the service.' : 'Applying that without a restart.');
  const drainLeftMs = () => Math.max(0, Math.min(drainMs, endAt - performance.now()));
  return { plan, action, options, wasLoaded: job !== undefined, running, proven, drainLeftMs };
}

function inspect(layout: Layout, needsLaunchd: boolean): ReturnType<LaunchdJob['inspect']> {
  return new LaunchdJob(layout).inspect().catch((error: unknown) => {
    if (needsLaunchd || !(error instanceof NoLaunchd)) throw error;
    return undefined;
  });
}

async function apply(course: Course): Promise<Outcome> {
  const { plan, action, options } = course;
  const { layout } = plan;
  const isFirst = !entryAt(layout.plist);
  const tidy = (...steps: (typeof removeStaged)[]) => {
    try {
      for (const step of steps) step(layout);
    } catch (error) {
      options.warn(`some temporary files stay until the next change: ${messageOf(error)}`);
    }
  };

  let switchover: ReturnType<typeof stage>;
  try {
    switchover = stage(plan);
  } catch (error) {
    tidy(removeStaged);
    throw Object.assign(error as Error, { message: `nothing was changed: ${messageOf(error)}` });
  }

  const { signal, stopListening } = interruption();
  let isCommitted = false;
  try {
    switchover.commit();
    isCommitted = true;
    await confineToServiceOf(layout);
    const outcome = action && (await activate(course, isFirst, signal));
    tidy(removeStaged, removeRetired);
    return { plan, action, ...outcome };
  } catch (error) {
    const why = `${messageOf(error)} (see \`anka-auth-proxy logs\` and \`doctor\`)`;
    // A first installation stays: launchd keeps it running, and it gets ready when the cause is gone.
    if (isFirst && isCommitted) throw new Error(`installed, but ${why}`);
    switchover.undo();
    await confineToServiceOf(layout);
    if (isCommitted) await restore(course).catch((error: unknown) => options.warn(messageOf(error)));
    tidy(removeStaged);
    throw new Error(`the change failed, and the previous installation is back: ${why}`);
  } finally {
    stopListening();
  }
}

/** Moves the service onto the files that are in place, and waits until its health shows that. */
async function activate(course: Course, mustBeReady: boolean, signal: AbortSignal): Promise<Omit<Outcome, 'plan'>> {
  const { plan, action, options, proven } = course;
  const { layout, settings } = plan;
  const [job, works] = [new LaunchdJob(layout), serves(proven, mustBeReady)];
  const wait = { layout, ops: settings.listen.ops, waitMs: options.waitMs, signal };
  const before = action === 'reload' && (await findService(layout));
  if (before) {
    await job.hangUp();
    return { health: await awaitHealth(wait, hasReloaded(before.health), works) };
  }
  const target = await job.restart(course.drainLeftMs());
  const health = await awaitHealth(wait, works).catch(async (error: unknown) => {
    const taken = !(await findService(layout)) && (await whyPortsAreTaken(settings));
    throw taken ? new Error(`${taken}, and ${messageOf(error)}`) : error;
  });
  // An upstream that is down may take a while to say so, which is no reason to go back.
  return { target, health: await awaitHealth(wait, isSettled).catch(() => health) };
}

/** Moves the service back onto the previous files. */
async function restore({ plan: { layout, installed }, action, wasLoaded, drainLeftMs }: Course): Promise<void> {
  if (!action) return;
  const job = new LaunchdJob(layout);
  if (!wasLoaded) return job.stop(drainLeftMs());
  const before = action === 'reload' && (await findService(layout));
  await (before ? job.hangUp() : job.restart(drainLeftMs()));
  const wait = { layout, ops: installed.get('ANKA_PROXY_OPS_LISTEN'), waitMs: LIMITS.rollbackMs };
  await awaitHealth(wait, ...(before ? [hasReloaded(before.health)] : []), isSettled);
}

/** After a Ctrl-C, or when the terminal is lost, a change that does not work yet goes back. A second one ends the process. */
function interruption(): { signal: AbortSignal; stopListening(): void } {
  const controller = new AbortController();
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'];
  const stopListening = () => {
    for (const name of signals) process.off(name, abort);
  };
  const abort = () => {
    stopListening();
    controller.abort(new Error('it was interrupted'));
  };
  for (const name of signals) process.on(name, abort);
  return { signal: controller.signal, stopListening };
}
