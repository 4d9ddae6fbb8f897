// The process that `LaunchdJob.restart` starts.
import { Problem } from '../../../shared/problem.ts';
import { LaunchdJob, type Relaunch, type RelaunchResult } from './launchctl.ts';

async function relaunch({ layout, domain, stopWithinMs }: Relaunch): Promise<RelaunchResult> {
  const job = new LaunchdJob(layout);
  try {
    await job.enable(domain);
    await job.stop(stopWithinMs);
    await job.start(domain);
    return {};
  } catch (error) {
    const { code, problem, remedy } = Problem.from(error);
    return { failure: { code, problem, remedy } };
  }
}

// It finishes even if a signal is sent to every process of the command.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});

process.once('message', async (order: Relaunch) => {
  const result = await relaunch(order);
  process.send?.(result, undefined, undefined, () => process.exit());
});
