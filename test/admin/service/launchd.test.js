import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LaunchdJob } from '../../../src/admin/service/launchd/launchctl.ts';
import { flat, installed } from '../../support/service.js';
import { replaceBuiltin, setLimits, until } from '../../support/world.js';

/** The job, as this process sees it through the double. */
function jobOf({ launchd, layout }) {
  vi.stubEnv('PATH', launchd.PATH);
  // A Mac's own launchctl must not be used.
  const { existsSync } = fs;
  replaceBuiltin(fs, 'existsSync', (path) => path !== '/bin/launchctl' && existsSync(path));
  onTestFinished(() => void vi.unstubAllEnvs());
  return new LaunchdJob(layout);
}

test('a domain that starts jobs only on demand gets a running service, and shows the signal that ends it', async () => {
  const service = await installed([], {}, { launchd: { onDemandOnly: true } });
  expect(await service.list()).toBe(200);

  const job = jobOf(service);
  process.kill((await job.inspect()).pid, 'SIGKILL');
  await until(async () => (await job.inspect()).pid === undefined);
  expect(await job.inspect()).toMatchObject({ state: 'not running', lastSignal: 'Killed: 9', lastExit: undefined });
  expect(flat((await service.run(['doctor'])).stdout)).toMatch(/is not running: it was ended by a signal \(.*9\)/);

  const domain = `gui/${process.getuid()}`;
  await job.stop(1000);
  service.launchd.set({ bootstrapFails: true });
  setLimits({ bootstrapPauseMs: 0 });
  await expect(job.start(domain)).rejects.toMatchObject({
    code: 'not-loaded',
    remedy: expect.stringContaining('Login Items'),
  });
});
