import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { installed } from '../support/service.js';
import { tempFolder, until } from '../support/world.js';

describe('the log', () => {
  test.each([
    ['is rich text', '{\\rtf1\\ansi ANKA_API_KEY_ID=x}', /rich text/],
    ['names a log that cannot be written', 'ANKA_PROXY_LOG_FILE=/dev/null/log', /ANKA_PROXY_REGISTRY_URL is not set/],
  ])('has the cause when the settings file %s', async (_, text, cause) => {
    const { run, layout, health } = await installed(['--set', `ANKA_PROXY_LOG_FILE=${join(tempFolder(), 'own.log')}`]);
    writeFileSync(layout.settings, text);
    process.kill((await health()).pid, 'SIGKILL');
    await expect.poll(async () => (await run(['logs'])).stdout).toMatch(cause);
  });

  test('goes on in a file that another tool has put in its place', async () => {
    const { layout, list } = await installed();
    await until(() => readFileSync(layout.logFile, 'utf8').includes('session opened'));
    renameSync(layout.logFile, `${layout.logFile}.0`);
    writeFileSync(layout.logFile, '');
    await list();
    await expect.poll(() => readFileSync(layout.logFile, 'utf8')).toContain('"msg":"request"');
  });

  test('gets nothing from a `serve` that is run by hand beside the service', async () => {
    const { run, layout } = await installed();
    for (const flags of [[], ['--config', layout.settings]])
      expect(await run(['serve', ...flags])).toMatchObject({
        code: 78,
        stderr: expect.stringContaining('already in use'),
      });
    expect(readFileSync(layout.logFile, 'utf8')).not.toContain('cannot start');
  });
});
