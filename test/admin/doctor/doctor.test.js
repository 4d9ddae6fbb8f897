import { expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import * as command from '../../../src/admin/commands/doctor.ts';
import { fingerprint } from '../../../src/shared/auth/private-key.ts';
import { fixedPorts } from '../../support/command.js';
import { listenRaw } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { ID, KEY, KEY_ENV, newKey, pem, startController, startRegistry, tempFile } from '../../support/world.js';

const tls = issueCertificate(['127.0.0.1']);

async function doctor(settings) {
  const env = { ...KEY_ENV, ...(await fixedPorts()).env, ...settings };
  const { code, stdout } = await runHere(command, { json: true }, env);
  return { code, ...JSON.parse(stdout) };
}

/** Settings for a registry that `arrange` has prepared. */
const registryWith = (options, arrange) => async () => {
  const registry = await startRegistry(options);
  return { ANKA_PROXY_REGISTRY_URL: registry.url, ...(await arrange?.(registry)) };
};

test('walks the whole chain of a healthy set-up', async () => {
  const settings = await registryWith({ tls }, () => ({
    ANKA_PROXY_CA_FILE: tempFile(tls.cert),
    ANKA_API_KEY_FILE: tempFile(pem(KEY)),
  }))();
  const { code, findings } = await doctor(settings);
  expect(code).toBe(0);
  expect(
    findings
      .filter(({ result }) => result === 'ok')
      .map(({ check }) => check)
      .join(),
  ).toBe('settings,accounts,key,connection,tls,hand,decrypt,shake,authenticated call,permission to list,listeners');
  expect(findings[2].detail).toBe(
    `id ${ID}, RSA 2048 bits, ${fingerprint(KEY)}, from ANKA_API_KEY_FILE, PKCS#1 PEM, mode 600`,
  );
});

test("says that the key's expiry is unknown, and how to state it, until it is stated", async () => {
  const settings = { ...(await registryWith({})()), ANKA_PROXY_CONTROLLER_URL: (await startController()).url };
  const expiry = async (more) =>
    (await doctor({ ...settings, ...more })).findings.filter(({ check }) => check === 'expiry');
  expect(await expiry()).toMatchObject([{ code: 'expiry-unknown', remedy: expect.stringContaining('Expires:') }]);
  expect(await expiry({ ANKA_API_KEY_STRING: `${pem(KEY)}Expires: 2999-01-31\n` })).toMatchObject([
    { result: 'ok' },
    { result: 'ok' },
  ]);
});

test('a registry with authentication off is healthy', async () => {
  const { code, findings } = await doctor(await registryWith({ enabled: false })());
  expect(code).toBe(0);
  expect(findings.filter(({ result }) => result === 'warning')).toEqual([]);
});

const controllerAsRegistry = (knowsKey) => async () => {
  const controller = await startController();
  if (!knowsKey) controller.auth.keys.clear();
  return { ANKA_PROXY_REGISTRY_URL: controller.url };
};

const pullOnly = ({ auth }) => {
  auth.groups.set('pullers', ['pull_vm']);
  auth.addKey(ID, KEY, ['pullers']);
};

test.each([
  ['a registry that is down', registryWith({}, (registry) => registry.stop()), 'connection', /refused.*running/],
  [
    'an unknown id',
    registryWith({}, () => ({ ANKA_API_KEY_ID: 'nobody' })),
    'hand',
    /refused id nobody.*unknown or expired/,
  ],
  ['an expired id', registryWith({}, ({ auth }) => auth.addKey(ID, KEY, [], -1)), 'hand', /unknown or expired/],
  ['a wrong key', registryWith({}, () => ({ ANKA_API_KEY_STRING: pem(newKey()) })), 'decrypt', /does not match id/],
  ['TAP not enabled', registryWith({ tapEnabled: false }), 'hand', /TAP is not enabled.*ANKA_ENABLE_API_KEYS/],
  ['an untrusted certificate', registryWith({ tls }), 'tls', /not trusted.*ANKA_PROXY_CA_FILE/],
  [
    'HTTP against an HTTPS port',
    registryWith({ tls }, ({ url }) => ({ ANKA_PROXY_REGISTRY_URL: url.replace('https', 'http') })),
    'tls',
    /HTTPS port.*https:/,
  ],
  [
    'HTTPS against an HTTP port',
    registryWith({}, ({ url }) => ({ ANKA_PROXY_REGISTRY_URL: url.replace('http', 'https') })),
    'tls',
    /not speak TLS.*http:/,
  ],
  ["the controller's URL", controllerAsRegistry(true), 'authenticated call', /is a controller, not a registry/],
  [
    "the controller's URL, where the key is unknown",
    controllerAsRegistry(false),
    'hand',
    /is a controller, not a registry/,
  ],
  ['a missing permission', registryWith({}, pullOnly), 'permission to list', /list_vms/],
  [
    'a failing key command',
    registryWith({}, () => ({ ANKA_API_KEY_STRING: '', ANKA_API_KEY_COMMAND: 'exit 4' })),
    'key',
    /status 4/,
  ],
  [
    'an account that does not exist',
    registryWith({}, () => ({ ANKA_PROXY_REGISTRY_ACCOUNTS: 'root,no-such-account' })),
    'accounts',
    /no account named no-such-account/,
  ],
  [
    'a port in use',
    registryWith({}, async () => ({ ANKA_PROXY_REGISTRY_LISTEN: `:${await listenRaw()}` })),
    'listeners',
    /EADDRINUSE/,
  ],
])('tells apart %s', async (_, arrange, check, message) => {
  const { code, findings } = await doctor(await arrange());
  const failures = findings
    .filter(({ result }) => result === 'failed')
    .map((each) => [each.check, `${each.detail}; ${each.remedy}`]);
  expect(code).toBe(1);
  expect(failures).toEqual([[check, expect.stringMatching(message)]]);
});

test('bad settings exit 78, with a remedy', async () => {
  expect(await doctor({})).toMatchObject({
    code: 78,
    findings: [{ check: 'settings', remedy: expect.stringContaining('--registry') }, {}],
  });
});
