import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseKeyFile, parsePrivateKey, publicDer } from '../../../src/shared/auth/private-key.ts';
import { cli } from '../../support/command.js';
import { ROOT_TOKEN as rootToken } from '../../support/service.js';
import { prepare } from '../../support/simulated-mac.js';
import { newKey, startController, startRegistry, tempFile, tempFolder } from '../../support/world.js';

async function setUp({ isBuilt = false } = {}) {
  const { registry, run } = isBuilt ? { registry: await startRegistry({ rootToken }), run: cli } : await prepare();
  const controller = await startController({ rootToken });
  const HOME = tempFolder();
  const out = join(HOME, 'new key.pem');
  const args = [
    'enroll',
    '--registry',
    registry.url,
    '--controller',
    controller.url,
    '--id',
    'fresh',
    '--out',
    out,
    '--ttl',
    '2160h',
  ];
  return {
    registry,
    controller,
    HOME,
    out,
    enroll: (more = [], env = {}) => run([...args, ...more], { HOME, ANKA_ROOT_TOKEN: rootToken, ...env }),
  };
}

test('registers only the public half with both servers, and proves it', async () => {
  const { registry, controller, HOME, out, enroll } = await setUp({ isBuilt: true });
  const { code, stdout, stderr } = await enroll(['--group', 'a', '--group', 'b']);
  expect(code).toBe(0);
  expect(statSync(out).mode & 0o777).toBe(0o600);
  expect(readdirSync(HOME)).toEqual(['new key.pem']);
  expect(stdout + stderr).not.toContain(rootToken);
  expect(parsePrivateKey(readFileSync(out)).asymmetricKeyDetails.modulusLength).toBe(4096);
  for (const { auth } of [registry, controller]) {
    const { publicKey, groups, expiresAt } = auth.keys.get('fresh');
    expect(publicKey.export({ type: 'spki', format: 'der' })).toEqual(publicDer(parsePrivateKey(readFileSync(out))));
    expect(groups).toEqual(['a', 'b']);
    expect(Math.round((expiresAt - Date.now()) / 3_600_000)).toBe(2160);
    expect(auth.shakes).toBe(1);
  }
});

test('says what exists where when one server fails, keeps the key, and can be resumed', async () => {
  const { controller, out, enroll } = await setUp();
  controller.auth.rootToken = 'another-token';
  const failed = await enroll();
  expect(failed.code).toBe(1);
  expect(failed.stdout).toMatch(
    /registry .*fresh is registered, and.*\ncontroller .*fresh is not registered: it refused the root token.*--resume/s,
  );

  const key = readFileSync(out);
  controller.auth.rootToken = rootToken;
  expect((await enroll(['--resume'])).code).toBe(0);
  expect(readFileSync(out, 'utf8')).toMatch(`${key}Id: fresh\nExpires: `);
  expect(controller.auth.keys.has('fresh')).toBe(true);
}, 60_000);

test('never overwrites a file', async () => {
  const { registry, enroll } = await setUp();
  const existing = tempFile('precious');
  expect(await enroll(['--out', existing])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('never overwritten'),
  });
  expect(readFileSync(existing, 'utf8')).toBe('precious');
  expect(registry.auth.keys.has('fresh')).toBe(false);
});

test('takes the root token from the settings only', async () => {
  const { out, enroll } = await setUp();
  expect(await enroll([], { ANKA_ROOT_TOKEN: '' })).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('ANKA_ROOT_TOKEN'),
  });
  expect((await enroll(['--root-token', rootToken])).code).toBe(64);
  expect(existsSync(out)).toBe(false);
});

test('an id that one server has is posted to none, and the key file notes its expiry', async () => {
  const { registry, controller, out, enroll } = await setUp();
  controller.auth.addKey('fresh', newKey());
  const taken = await enroll();
  expect(taken.code).toBe(1);
  expect(taken.stderr).toMatch(/another key has that id.*choose a new --id/);
  expect(existsSync(out)).toBe(false);
  expect([...registry.requests, ...controller.requests].filter(({ method }) => method === 'POST')).toEqual([]);
  expect((await enroll(['--id', 'other', '--ttl', '90d'])).code).toBe(0);
  const { id, expiresAt } = parseKeyFile(readFileSync(out));
  expect(id).toBe('other');
  expect(Math.round((expiresAt - Date.now()) / 86_400_000)).toBe(90);
}, 60_000);
