// Carries out a change that has been decided on.
import { messageOf } from '../../shared/failure.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { holds, remove } from '../../shared/os/files.ts';
import { Problem } from '../../shared/problem.ts';
import { activate } from './activate.ts';
import { confirm, type Timing } from './confirm.ts';
import type { Decision } from './decide.ts';
import type { Journal } from './files/journal.ts';
import { makeLinks, removeLinks } from './files/links.ts';
import { stage } from './files/stage.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { removeOldJournal } from './legacy.ts';
import type { ChangeOptions } from './options.ts';
import type { Action, Desired, Plan } from './plan/plan.ts';
import { type Afterwards, type Result, recordWhatWorked, resultOf } from './result.ts';
import { rollBack } from './rollback.ts';
import type { CurrentState } from './state.ts';
import { removeUnusedCopies } from './tidy.ts';

export interface Approved {
  state: CurrentState;
  plan: Plan;
  decision: Decision;
  /** How long the running service may still take to finish its transfers. */
  drainLeftMs(): number;
}

/** For a plan without settings. Its steps can be repeated, so it needs no journal. */
export async function takeDown(
  { state, plan, decision, drainLeftMs }: Approved,
  options: ChangeOptions,
): Promise<Result> {
  await plan.beforeStop?.();
  if (decision.action === 'stop') await new LaunchdJob(state.layout).stop(drainLeftMs());
  removeLinks(plan.linksToRemove, state.layout, options.warn);
  for (const path of plan.removals) remove(path);
  return resultOf(state, plan, decision);
}

/** Throws if the change was taken back. */
export async function applySettings(desired: Desired, approved: Approved, options: ChangeOptions): Promise<Result> {
  const { state, plan, decision } = approved;
  const journal = stage(state, desired, decision);
  const afterwards = await commitOrRollBack(journal, desired, approved, options);
  // From here on the change is final.
  journal.close();
  const result = resultOf(state, plan, decision, afterwards);
  if (result.problem && !result.changed) return result;

  recordWhatWorked(state, desired, decision, result.health);
  if (!result.problem) makeLinks(plan.linksToMake, state.layout, options.warn);
  try {
    removeOldJournal(state.layout);
    await removeUnusedCopies(state.layout, decision.action);
  } catch (error) {
    options.warn(`some unused files stay until the next change: ${messageOf(error)}`);
  }
  return result;
}

async function commitOrRollBack(
  journal: Journal,
  desired: Desired,
  approved: Approved,
  options: ChangeOptions,
): Promise<Afterwards> {
  const { signal, stopListening } = listenForInterruption();
  let isCommitted = false;
  try {
    journal.commit();
    isCommitted = true;
    await confineToServiceOf(desired.layout);
    return await bringIntoForce(desired, approved, { waitMs: options.waitMs, portsMs: journal.portsHeldMs(), signal });
  } catch (error) {
    const why = `${messageOf(error)} (see \`anka-auth-proxy logs\` and \`doctor\`)`;
    // There is nothing to go back to. launchd keeps the service running, and it gets ready when the cause is gone.
    if (desired.isFirstInstallation && isCommitted) return { problem: new Problem('not-ready', why) };
    if (isCommitted && wouldLoseEdit(desired))
      return {
        problem: new Problem('edited', `the change failed, but stays, as the settings were edited meanwhile: ${why}`),
      };
    const action = isCommitted ? actionToGoBack(approved) : 'none';
    const ending = await rollBack(journal, action, approved.drainLeftMs, options);
    throw new Error(`the change failed, ${ending}: ${why}`);
  } finally {
    stopListening();
  }
}

async function bringIntoForce(
  desired: Desired,
  { state, decision, drainLeftMs }: Approved,
  timing: Timing,
): Promise<Afterwards> {
  const { action } = decision;
  if (action !== 'reload' && action !== 'restart') return {};
  const activation = await activate(state.layout, action, drainLeftMs());
  return { target: activation.target, health: await confirm(desired, decision, activation, timing) };
}

function wouldLoseEdit({ layout, writes, ownership, stored }: Desired): boolean {
  const hasReplacedSettings = writes.includes(layout.settings) || ownership.newPrivateFolder !== undefined;
  return hasReplacedSettings && !holds(layout.settings, stored.text);
}

/** The service ends as the command found it, so one that was stopped is stopped again. */
function actionToGoBack({ state, decision }: Approved): Action {
  return decision.action === 'restart' && !state.job ? 'stop' : decision.action;
}

/** The first signal, such as a Ctrl-C, fails a change that is not confirmed yet. A second one ends the process. */
function listenForInterruption(): { signal: AbortSignal; stopListening(): void } {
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
