// Waits until the service's health shows a change.

import type { Health } from '../../shared/contracts/health.ts';
import { messageOf } from '../../shared/failure.ts';
import type { Activation } from './activate.ts';
import { allServe, awaitHealth, hasTakenFiles, isReady, isSettled, type Wait } from './await-health.ts';
import type { Decision } from './decide.ts';
import { findService } from './launchd/service.ts';
import type { Desired } from './plan/plan.ts';
import { whyCannotListen } from './ports.ts';

export interface Timing {
  waitMs: number;
  /** How much longer a new process may have to wait for its ports. */
  portsMs: number;
  signal: AbortSignal;
}

/** Throws unless the service serves, in time, from every server that the decision names. */
export async function confirm(
  desired: Desired,
  decision: Decision,
  activation: Activation,
  timing: Timing,
): Promise<Health> {
  const { layout, isFirstInstallation } = desired;
  const { waitMs, portsMs, signal } = timing;
  const wait: Wait = { layout, waitMs, signal };
  // A crash ends the wait, so that the node can go back at once. But a first installation has nothing to go back to,
  // and a process whose ports are still held may do better when launchd starts it again.
  const firstWait = { ...wait, waitMs: waitMs + portsMs, endsWithProcess: !isFirstInstallation && portsMs === 0 };
  const checks = [hasTakenFiles(layout, activation), allServe(decision.mustServe)];
  const health = await awaitHealth(firstWait, ...checks).catch(async (error: unknown) => {
    throw signal.aborted ? error : await withCause(error, desired);
  });

  // A first installation at which no server has answered waits for one. Any other change waits until each was tried.
  const lastCheck = isFirstInstallation && decision.mustServe.length === 0 ? isReady : isSettled;
  // The change is confirmed already, so running out of time here is no reason to go back.
  return awaitHealth(wait, lastCheck).catch(async () => (await findService(layout))?.health ?? health);
}

/** A service that cannot listen cannot say so either. */
async function withCause(error: unknown, { layout, settings }: Desired): Promise<unknown> {
  const cannotListen = await whyCannotListen(settings);
  // The service itself may have taken the ports just now.
  if (!cannotListen || (await findService(layout))) return error;
  return new Error(`${cannotListen.message}, and ${messageOf(error)}`);
}
