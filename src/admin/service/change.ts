// The one pipeline that every changing command runs:
//
//   recover -> read the state -> plan -> trial -> decide -> apply -> confirm -> roll back
//
// A command only brings its planner, which mostly calls one from plan/. From the state to the decision, nothing is
// written. Three rules hold:
//
// 1. Exit 0 is final. Only a command that was killed leaves a journal, and so a change that can still be taken back.
// 2. A refused command changes no file, and what a command says has happened is what health shows.
// 3. The service takes new settings only when it is told to. That is the work of config/reloader.ts.
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt, makeFolders } from '../../shared/os/files.ts';
import { applySettings, takeDown } from './apply.ts';
import { decide } from './decide.ts';
import { NoLaunchd } from './launchd/launchctl.ts';
import { restorePreviousHome } from './legacy.ts';
import { lock } from './lock.ts';
import type { ChangeOptions } from './options.ts';
import type { Plan } from './plan/plan.ts';
import { awaitQuietMoment } from './quiet.ts';
import { announceRecovery, recover } from './recovery.ts';
import { type Result, resultOf } from './result.ts';
import { type CurrentState, readState } from './state.ts';
import { runTrial } from './trial.ts';

export type Planner = (state: CurrentState, options: ChangeOptions) => Promise<Plan> | Plan;

/** Throws if the change was refused or taken back, which makes the command fail. */
export async function change(layout: Layout, planner: Planner, options: ChangeOptions): Promise<Result> {
  if (options.isDryRun) {
    announceRecovery(layout, options);
    const { state, plan, decision } = await planAndDecide(layout, planner, options);
    return resultOf(state, plan, decision);
  }

  restorePreviousHome(layout, options);
  let unlock = entryAt(layout.home) ? await lock(layout.home) : undefined;
  try {
    await recover(layout, options);
    const { state, plan, decision } = await planAndDecide(layout, planner, options);
    const drainLeftMs = await awaitQuietMoment(state, decision.action, options);
    const approved = { state, plan, decision, drainLeftMs };
    if (!plan.desired) return await takeDown(approved, options);

    // A first installation gets its folder, and so its lock, only now that its settings have been tried.
    makeFolders(layout.home);
    unlock ??= await lock(layout.home);
    return await applySettings(plan.desired, approved, options);
  } finally {
    unlock?.();
  }
}

/** Writes nothing. Throws if the change is refused. */
async function planAndDecide(layout: Layout, planner: Planner, options: ChangeOptions) {
  const state = await readState(layout);
  const plan = await planner(state, options);
  for (const warning of plan.warnings) options.warn(warning);
  if (plan.action === 'restart' && !state.hasLaunchd && !options.isDryRun) throw new NoLaunchd();

  const findings = await runTrial(state, plan);
  const decision = decide(state, plan, findings);
  if (decision.refusal) throw decision.refusal;
  for (const warning of decision.warnings) options.warn(warning);
  options.onDifferences(plan.differences);
  return { state, plan, decision };
}
