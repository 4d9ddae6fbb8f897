// The process that `LaunchdJob.restart` starts. It answers with the problem, or with an empty text.
import { messageOf } from '../failure.ts';
import { LaunchdJob, type Relaunch } from './launchctl.ts';

async function relaunch({ layout, domain, stopWithinMs }: Relaunch): Promise<void> {
  const job = new LaunchdJob(layout);
  await job.enable(domain);
  await job.stop(stopWithinMs);
  await job.start(domain);
}

// It finishes even if a signal is sent to every process of the command.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});

process.once('message', async (order: Relaunch) => {
  const problem = await relaunch(order).then(() => '', messageOf);
  process.send?.(problem, undefined, undefined, () => process.exit());
});
