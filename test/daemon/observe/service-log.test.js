import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { formatSettingsFile } from '../../../src/shared/settings/settings-editor.ts';
import { cli } from '../../support/command.js';
import { listenRaw } from '../../support/http.js';
import { ANY_PORTS, KEY_ENV, startRegistry, tempFile, tempFolder } from '../../support/world.js';

describe('a start that fails', () => {
  test.each([
    ['is rich text', '{\\rtf1\\ansi ANKA_API_KEY_ID=x}', /rich text/],
    ['names a log that cannot be written', 'ANKA_PROXY_LOG_FILE=/dev/null/log', /ANKA_PROXY_REGISTRY_URL is not set/],
  ])("has its cause in the installation's log when the settings file %s", async (_, text, cause) => {
    const layout = layoutOf('agent', tempFolder());
    mkdirSync(layout.privateDir, { recursive: true });
    writeFileSync(layout.settings, text, { mode: 0o600 });
    // Under launchd, the standard streams lead nowhere.
    await cli(['serve', '--config', layout.settings], {}, { stdio: 'ignore' });
    expect(readFileSync(layout.logFile, 'utf8')).toMatch(cause);
  });

  test('has a port that is in use in that log too', async () => {
    const layout = layoutOf('agent', tempFolder());
    const { url } = await startRegistry();
    const settings = {
      ...KEY_ENV,
      ...ANY_PORTS,
      ANKA_PROXY_REGISTRY_URL: url,
      ANKA_PROXY_OPS_LISTEN: String(await listenRaw()),
    };
    mkdirSync(layout.privateDir, { recursive: true });
    writeFileSync(layout.settings, formatSettingsFile(settings), { mode: 0o600 });
    await cli(['serve', '--config', layout.settings], {}, { stdio: 'ignore' });
    expect(readFileSync(layout.logFile, 'utf8')).toMatch(/cannot start: .* already in use/);
  });

  test('leaves the log alone if it was run by hand beside the service', async () => {
    const { url } = await startRegistry();
    const log = tempFile('');
    const env = { ...KEY_ENV, ANKA_PROXY_REGISTRY_URL: 'http://127.0.0.1:1', ANKA_PROXY_LOG_FILE: log };
    const takenPort = { ANKA_PROXY_REGISTRY_LISTEN: new URL(url).host, ANKA_PROXY_OPS_LISTEN: '0' };
    for (const flags of [[], ['--config', tempFile('')]])
      expect(await cli(['serve', ...flags], { ...env, ...takenPort })).toMatchObject({
        code: 78,
        stderr: expect.stringContaining('already in use'),
      });
    expect(readFileSync(log, 'utf8')).not.toContain('cannot start');
  });
});
