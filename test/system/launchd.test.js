import { expect, onTestFinished, test, vi } from 'vitest';
import { LaunchdJob } from '../../src/launchd/launchctl.ts';
import { installed } from '../support/service.js';
import { setLimits, until } from '../support/world.js';

/** The job, as this process sees it through the double. */
function jobOf({ launchd, layout }) {
  vi.stubEnv('PATH', launchd.PATH);
  onTestFinished(() => vi.unstubAllEnvs());
  return new LaunchdJob(layout);
}

test('a domain that starts jobs only on demand gets a running service, and shows the signal that ends it', async () => {
  const service = await installed([], {}, { launchd: { onDemandOnly: true } });
  expect(await service.list()).toBe(200);

  const job = jobOf(service);
  process.kill((await job.inspect()).pid, 'SIGKILL');
  await until(async () => (await job.inspect()).pid === undefined);
  expect(await job.inspect()).toMatchObject({ state: 'not running', lastSignal: 'Killed: 9', lastExit: undefined });

  const domain = `gui/${process.getuid()}`;
  await job.stop(1000);
  service.launchd.set({ bootstrapFails: true });
  setLimits({ bootstrapPauseMs: 0 });
  await expect(job.start(domain)).rejects.toMatchObject({
    code: 'not-loaded',
    remedy: expect.stringContaining('Login Items'),
  });
});
