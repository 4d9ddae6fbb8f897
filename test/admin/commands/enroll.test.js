import { createPrivateKey } from 'node:crypto';
import { appendFileSync, existsSync, readdirSync, readFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseKeyFile, publicDer } from '../../../src/shared/auth/private-key.ts';
import { cli, fixedPorts } from '../../support/command.js';
import { ROOT_TOKEN as rootToken } from '../../support/service.js';
import { installed, prepare } from '../../support/simulated-mac.js';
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
  expect(parseKeyFile(readFileSync(out)).privateKey.asymmetricKeyDetails.modulusLength).toBe(4096);
  for (const { auth } of [registry, controller]) {
    const { publicKey, groups, expiresAt } = auth.keys.get('fresh');
    expect(publicKey.export({ type: 'spki', format: 'der' })).toEqual(
      publicDer(parseKeyFile(readFileSync(out)).privateKey),
    );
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

test("adds the lines to an operator's own PEM, and gives a key that has an id no second one", async () => {
  const { registry, enroll } = await setUp();
  const own = tempFile(newKey().export({ type: 'pkcs8', format: 'pem' }).trim());
  expect((await enroll(['--out', own, '--resume'])).code).toBe(0);
  expect(parseKeyFile(readFileSync(own))).toMatchObject({ id: 'fresh', expiresAt: expect.any(Number) });
  expect(createPrivateKey(readFileSync(own)).type).toBe('private');
  expect(await enroll(['--out', own, '--resume', '--id', 'other'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('holds the key of fresh'),
  });
  expect(registry.auth.keys.has('other')).toBe(false);
});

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

describe('on an installed node', () => {
  /** The installed settings name a registry and a controller, and the shell names a second controller. */
  async function setUpNode() {
    const { registry, layout, run } = await installed();
    const [controller, inShell] = [await startController({ rootToken }), await startController({ rootToken })];
    const staging = await startRegistry({ rootToken });
    appendFileSync(
      layout.settings,
      `ANKA_PROXY_CONTROLLER_URL=${controller.url}\nANKA_PROXY_PUSH_URL=${registry.url}\n`,
    );
    const servers = { registry, controller, inShell, staging };
    const args = ['enroll', '--id', 'fresh', '--out', join(tempFolder(), 'key.pem'), '--ttl', '1d'];
    const hasSeenToken = ({ requests }) => requests.some(({ headers }) => /^Basic/.test(headers.authorization));
    return {
      ...servers,
      layout,
      shell: { ANKA_ROOT_TOKEN: rootToken, ANKA_PROXY_CONTROLLER_URL: inShell.url },
      async enroll(flags, env) {
        const { code } = await run([...args, ...flags], env);
        return { code, asked: Object.keys(servers).filter((name) => hasSeenToken(servers[name])) };
      },
    };
  }

  test.each([
    ['--registry', (url) => ['--registry', url]],
    ['--set', (url) => ['--set', `ANKA_PROXY_REGISTRY_URL=${url}`]],
    ['--config', (url) => ['--config', tempFile(`ANKA_PROXY_REGISTRY_URL=${url}`)]],
  ])('asks only the server that %s names', async (_, flagsFor) => {
    const { staging, shell, enroll } = await setUpNode();
    expect(await enroll(flagsFor(staging.url), shell)).toEqual({ code: 0, asked: ['staging'] });
  });

  test("without flags asks the shell's servers, and adds no installed one", async () => {
    const { shell, enroll } = await setUpNode();
    expect(await enroll([], shell)).toEqual({ code: 0, asked: ['inShell'] });
  });

  test('asks the installed servers if nothing else names any', async () => {
    const { enroll } = await setUpNode();
    expect(await enroll([], { ANKA_ROOT_TOKEN: rootToken })).toEqual({ code: 0, asked: ['registry', 'controller'] });
  });

  test('asks nobody if the flag is empty', async () => {
    const { shell, enroll } = await setUpNode();
    expect(await enroll(['--registry', ''], shell)).toEqual({ code: 78, asked: [] });
  });

  test('shows an installed root token only to an installed server', async () => {
    const { layout, registry, staging, enroll } = await setUpNode();
    appendFileSync(layout.settings, `ANKA_ROOT_TOKEN=${rootToken}\n`);
    expect(await enroll(['--registry', staging.url], {})).toEqual({ code: 78, asked: [] });
    expect(await enroll(['--registry', registry.url], {})).toEqual({ code: 0, asked: ['registry'] });
  });
});

test('an installed node needs no id, and follows its key file when that is replaced', async () => {
  const { registry, run } = await prepare();
  const fileOf = async (id) => {
    const out = join(tempFolder(), 'key.pem');
    const flags = ['--registry', registry.url, '--id', id, '--out', out, '--ttl', '90d'];
    await run(['enroll', ...flags], { ANKA_ROOT_TOKEN: rootToken });
    return out;
  };
  const ports = Object.entries((await fixedPorts()).env).flatMap((pair) => ['--set', pair.join('=')]);
  const install = ['install', '--user', '--registry', registry.url, '--key-file', await fileOf('one'), ...ports];
  expect(await run(install)).toMatchObject({ code: 0 });
  const keyInUse = async () => JSON.parse((await run(['status', '--json'])).stdout).upstreams[0].keyId;
  expect(await keyInUse()).toBe('one');

  const stored = (await run(['config', 'get', 'ANKA_API_KEY_FILE'])).stdout.trim();
  renameSync(await fileOf('two'), stored);
  await expect.poll(keyInUse).toBe('two');
});
