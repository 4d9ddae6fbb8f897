// No test here has met Anka's real CLI. Those that need several accounts are in test/isolated/connect.test.js.
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { listHomes } from '../../../src/admin/anka-cli/accounts.ts';
import {
  connectAccounts,
  connectCallers,
  disconnectAccounts,
  disconnectCallers,
  findProxy,
  staleConnections,
} from '../../../src/admin/anka-cli/connections.ts';
import { checkAnkaCli } from '../../../src/admin/doctor/anka-cli.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { addressOf } from '../../../src/shared/net/addresses.ts';
import { rememberSecret } from '../../../src/shared/secrets.ts';
import { changingCalls, readList, standInCli, writeList } from '../../support/anka-cli.js';
import { cli, launch } from '../../support/command.js';
import { deadUrl, flat } from '../../support/service.js';
import { forwardedTo, startController, startPair, startProxy, startRegistry, tempFolder } from '../../support/world.js';

afterEach(() => vi.unstubAllEnvs());

const ELSEWHERE = 'https://registry.example.com:8089';
const hostOf = (url) => new URL(url).host;
const messagesOf = ({ warnings }) => warnings.map(({ message }) => message);

/** A running proxy, and an account with a stand-in CLI. */
async function setUp(traits, settings) {
  const { registry, proxy, url } = await startPair(settings);
  const HOME = tempFolder("the runner's home ");
  const env = { HOME, PATH: standInCli(traits), ANKA_PROXY_OPS_LISTEN: hostOf(proxy.ops) };
  for (const [name, value] of Object.entries({ ...env, SUDO_USER: '', ANKA_REGISTRY: '' })) vi.stubEnv(name, value);
  const found = await findProxy({ env });
  return {
    registry,
    proxy,
    url,
    HOME,
    env,
    found,
    connect: (dryRun) => connectAccounts([], found, dryRun),
    disconnect: (dryRun) => disconnectAccounts([], found, dryRun),
  };
}

describe.each([
  ['3.9', {}],
  [
    '3.9, with no mark on the default',
    { shape: 'unmarked', empty: 'no body', addExisting: 'replaces', afterRemove: 'first' },
  ],
  ['3.8', { listing: 'list-repos', empty: 'error', addExisting: 'repeats', addMakesDefault: true, suffix: '/' }],
  [
    '2',
    {
      listing: 'list-repos',
      shape: 'object',
      removal: 'delete',
      hasForce: false,
      addMakesDefault: true,
      afterRemove: 'first',
    },
  ],
])('a CLI like version %s', (_, traits) => {
  const suffix = traits.suffix ?? '';

  test('is connected from an empty list, and a second run only proves that again', async () => {
    const { registry, url, HOME, connect } = await setUp(traits);
    expect(await connect()).toMatchObject({ changed: true, warnings: [], problem: undefined });
    expect(readList(HOME)).toEqual([`proxy ${url}${suffix} *`]);
    const calls = changingCalls(HOME);
    expect(await connect()).toEqual({ changed: false, differences: [], warnings: [], problem: undefined });
    expect(changingCalls(HOME)).toEqual(calls);
    expect(forwardedTo(registry).length).toBe(2);
  });

  test('has an old address mended, and goes back to the real registry', async () => {
    const { registry, url, HOME, connect, disconnect } = await setUp(traits);
    writeList(HOME, { another: ELSEWHERE, proxy: await deadUrl(), real: `${registry.url}/` }, 'proxy');
    expect((await connect()).differences).toEqual([expect.stringMatching(`entry proxy: http.* -> ${url}$`)]);
    expect(readList(HOME)).toEqual([`another ${ELSEWHERE}`, `proxy ${url}${suffix} *`, `real ${registry.url}/`]);
    expect(await disconnect()).toMatchObject({ changed: true, warnings: [], problem: undefined });
    expect(readList(HOME)).toEqual([`another ${ELSEWHERE}`, `real ${registry.url}/ *`]);
    expect(await disconnect()).toMatchObject({ changed: false, warnings: [], problem: undefined });
  });

  test('gets its earlier default back if listing fails through the proxy', async () => {
    const { HOME, connect } = await setUp({ ...traits, before: '[ "$1" = list ] && fail "403 Forbidden"' });
    writeList(HOME, { first: ELSEWHERE, second: `${ELSEWHERE}0` }, 'second');
    const { changed, problem } = await connect();
    expect(problem.message).toMatch(/list` failed through the proxy \(403 Forbidden\), so the change was taken back/);
    expect(changed).toBe(false);
    expect(readList(HOME)).toEqual([`first ${ELSEWHERE}`, `second ${ELSEWHERE}0 *`]);
  });
});

test('an entry named proxy that points at another server is kept by both commands', async () => {
  const { registry, HOME, found, connect, disconnect } = await setUp();
  const stoppedUpstream = await deadUrl();
  found.upstreams.push(stoppedUpstream);
  const neighbour = await startRegistry();
  const withPassword = 'http://me:hunter2@proxy.example.com';
  for (const url of [
    ELSEWHERE,
    withPassword,
    neighbour.url,
    registry.url,
    stoppedUpstream,
    `${await deadUrl()}/anka`,
    (await deadUrl()).replace('127.0.0.1', 'localhost'),
  ]) {
    writeList(HOME, { proxy: url }, 'proxy');
    const { problem } = await connect();
    expect(problem.message).toMatch(/is kept; to replace it, first run `anka registry remove proxy`/);
    expect(problem.message).not.toContain('hunter2');
    expect(messagesOf(await disconnect())).toEqual([expect.stringMatching(/is kept$/)]);
  }
  expect(changingCalls(HOME)).toEqual([]);
});

test('an entry that spells the address differently is left as it is, and one at our other port is mended', async () => {
  const { proxy, url, HOME, connect } = await setUp();
  writeList(HOME, { proxy: `${url.replace('127.0.0.1', 'localhost')}/` }, 'proxy');
  expect(await connect(true)).toMatchObject({ changed: false, problem: undefined });
  writeList(HOME, { proxy: proxy.ops }, 'proxy');
  await connect();
  expect(readList(HOME)).toEqual([`proxy ${url} *`]);
});

test('a registry that is down fails the proof, and the old entry comes back', async () => {
  const { registry, HOME, connect } = await setUp({}, { ANKA_PROXY_OUTAGE_GRACE: '0s' });
  const old = await deadUrl();
  writeList(HOME, { proxy: old, real: ELSEWHERE }, 'real');
  await registry.stop();
  expect((await connect()).problem.message).toMatch(/failed through the proxy \(anka-auth-proxy: /);
  expect(readList(HOME)).toEqual([`proxy ${old}`, `real ${ELSEWHERE} *`]);
});

test.each([
  ['prints a table', 'echo "| name | url |"; exit', /form that is not known/],
  ['prints a list of names', `echo '{"status": "OK", "body": ["real"]}'; exit`, /form that is not known/],
  ['has its list elsewhere', `echo '{"status": "OK", "remotes": []}'; exit`, /form that is not known/],
  ['fails', 'fail "the licence has expired"', /could not list its registries \(the licence has expired\)/],
  ['cannot add', '[ "$1" = add ] && fail "read-only file system"', /`anka registry add` failed \(read-only file/],
  ['cannot set', '[ "$1" = set ] && fail no', /`anka registry set` failed \(no\), so the change was taken back/],
  ['ignores `set`', '[ "$1" = set ] && exit', /its list does not show it, so the change was taken back/],
])('a CLI that %s keeps its list, and the error gives the commands', async (_, before, cause) => {
  const { url, HOME, connect } = await setUp({ before });
  writeList(HOME, { real: ELSEWHERE }, 'real');
  const { problem } = await connect();
  expect(problem.message).toMatch(cause);
  expect(problem.remedy).toContain(`\`anka registry add -f proxy ${url}\` and \`anka registry set -f proxy\``);
  expect(readList(HOME)).toEqual([`real ${ELSEWHERE} *`]);
});

test.each([
  ['the only other entry becomes the default', ['a'], 'proxy', 'a', []],
  ['a default that was not the proxy stays', ['a', 'b'], 'b', 'b', []],
  ['it says how to choose among several', ['a', 'b'], 'proxy', 'a', [/run `anka registry set NAME` with one of a, b/]],
  ['it says how to add the real registry', [], 'proxy', undefined, [/run `anka registry add NAME http:\/\/127/]],
])('on disconnecting, %s', async (_, names, before, after, warnings) => {
  const { url, HOME, disconnect } = await setUp({ afterRemove: 'first' });
  writeList(HOME, { proxy: url, ...Object.fromEntries(names.map((name) => [name, ELSEWHERE])) }, before);
  expect(messagesOf(await disconnect())).toEqual(warnings.map((pattern) => expect.stringMatching(pattern)));
  expect(readList(HOME)).toEqual(names.map((name) => `${name} ${ELSEWHERE}${name === after ? ' *' : ''}`));
});

test.each([
  ['with exit code 0', `echo '{"status": "ERROR", "message": "no"}'; exit`, /proxy \(no\)/],
  ['by a signal', 'kill -9 $$', /proxy \(the anka CLI was ended by SIGKILL\)/],
])('a proof that fails %s brings no advice to make the proxy the default', async (_, failure, cause) => {
  const { HOME, connect } = await setUp({ before: `if [ "$1" = list ]; then ${failure}; fi` });
  writeList(HOME, { real: ELSEWHERE }, 'real');
  const { problem } = await connect();
  expect(problem.message).toMatch(cause);
  expect(problem.message).not.toContain('by hand');
  expect(readList(HOME)).toEqual([`real ${ELSEWHERE} *`]);
});

test.each(['echo "Default: real"; exit', 'fail "no such option"'])(
  'a default that cannot be learnt stops `connect` before any change: %s',
  async (reply) => {
    const { HOME, connect } = await setUp({ shape: 'unmarked', before: `if [ "$1" = --default ]; then ${reply}; fi` });
    writeList(HOME, { real: ELSEWHERE }, 'real');
    expect((await connect()).problem?.code).toBe('unknown-form');
    expect(changingCalls(HOME)).toEqual([]);
  },
);

test("a secret is hidden also where the CLI's message is cut", async () => {
  const secret = 'Zq8-a-secret-of-some-length-4471';
  rememberSecret(secret);
  const { connect } = await setUp({ before: `fail "${'.'.repeat(285)} ${secret}"` });
  expect((await connect()).problem.message).not.toContain(secret.slice(0, 8));
});

test('Ctrl-C during the proof brings the earlier default back, and ends the CLI', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const hang = `exec "$node" -e 'require("net").connect(${server.address().port}, "127.0.0.1")'`;
  const { HOME, env } = await setUp({ before: `[ "$1" = list ] && ${hang}` });
  writeList(HOME, { real: ELSEWHERE }, 'real');
  const run = launch(['connect'], env);
  const [socket] = await once(server, 'connection');
  onTestFinished(() => socket.destroy());
  const cliEnded = once(socket.resume(), 'close');
  run.child.kill('SIGINT');
  const { code, stderr } = await run.ended;
  expect(readList(HOME)).toEqual([`real ${ELSEWHERE} *`]);
  expect(flat(stderr)).toMatch(/interrupted.*so the change was taken back/);
  expect(code).toBe(1);
  await cliEnded;
});

test.each([
  ['set', false, ['proxy URL *', `real ${ELSEWHERE}`]],
  ['remove', true, ['proxy URL', `real ${ELSEWHERE} *`]],
])('a `disconnect` whose `%s` fails leaves a default, and can be repeated', async (command, changed, list) => {
  const { url, HOME, disconnect } = await setUp({ before: `[ "$1" = ${command} ] && fail no` });
  writeList(HOME, { proxy: url, real: ELSEWHERE }, 'proxy');
  expect(await disconnect()).toMatchObject({ changed, problem: { code: 'cli-failed' } });
  expect(readList(HOME)).toEqual(list.map((line) => line.replace('URL', url)));
  vi.stubEnv('PATH', standInCli());
  expect(await disconnect()).toMatchObject({ changed: true, problem: undefined });
  expect(readList(HOME)).toEqual([`real ${ELSEWHERE} *`]);
});

test('`disconnect` keeps the entry of a local server that is down', async () => {
  const { HOME, disconnect } = await setUp();
  writeList(HOME, { proxy: await deadUrl(), real: ELSEWHERE }, 'proxy');
  expect(messagesOf(await disconnect())).toEqual([expect.stringMatching(/is kept$/)]);
  expect(changingCalls(HOME)).toEqual([]);
});

test('nothing is guessed about a stopped proxy whose settings are hidden', async () => {
  const { url, HOME, env } = await setUp();
  writeList(HOME, { proxy: url, real: ELSEWHERE }, 'proxy');
  const stopped = await findProxy({ isFileHidden: true, env: { ANKA_PROXY_OPS_LISTEN: hostOf(await deadUrl()) } });
  for (const result of [await connectAccounts([], stopped, true), await disconnectAccounts([], stopped)])
    expect(result).toMatchObject({ changed: false, problem: { remedy: expect.stringContaining('sudo') } });
  expect((await disconnectAccounts([], await findProxy({ isFileHidden: true, env }))).changed).toBe(true);
});

test('the CLI sees none of our secrets, nor a variable that would hide its default', async () => {
  const { HOME, connect } = await setUp({ before: 'export -p >> "$HOME/saw"' });
  const names = ['ANKA_API_KEY_STRING', 'ANKA_ROOT_TOKEN', 'ANKA_PROXY_KEYSTORE_PASSWORD', 'ANKA_REGISTRY'];
  for (const name of names) vi.stubEnv(name, 'withheld');
  vi.stubEnv('ANKA_LOG_LEVEL', 'passed-on');
  expect(messagesOf(await connect())).toEqual([expect.stringMatching(/ANKA_REGISTRY overrides/)]);
  const seen = readFileSync(join(HOME, 'saw'), 'utf8');
  expect(seen).toContain('passed-on');
  expect(seen).not.toContain('withheld');
});

test('no CLI is touched for an unknown account, without a proxy, or for a proxy that has no registry', async () => {
  const { HOME, found } = await setUp();
  const queueOnly = await startProxy({ ANKA_PROXY_CONTROLLER_URL: (await startController()).url });
  const at = (ops) => findProxy({ env: { ANKA_PROXY_OPS_LISTEN: hostOf(ops) } });
  const problemOf = async (...how) => (await connectAccounts(...how)).problem.message;
  const own = String(process.getuid());
  expect(await problemOf([own, '--no such'], found)).toMatch(/no account named --no such; to do it by hand/);
  expect(await problemOf([], await at(await deadUrl()))).toMatch(/not running/);
  expect(await problemOf([], await at(queueOnly.ops))).toMatch(/serves no registry/);
  expect(changingCalls(HOME)).toEqual([]);
});

test("health that names another machine's address leads no CLI there", async () => {
  const { proxy, env } = await setUp();
  proxy.sidecar.urls.registry = 'http://registry.example.com:8089';
  expect((await connectAccounts([], await findProxy({ env }), true)).problem.message).toMatch(/serves no registry/);
});

describe('for `install` and `uninstall`', () => {
  function installedWith(HOME, settings) {
    const layout = layoutOf('agent', HOME);
    mkdirSync(layout.privateDir, { recursive: true });
    const lines = Object.entries(settings).map(([name, value]) => `${name}=${value}\n`);
    writeFileSync(layout.settings, lines.join(''));
    return layout;
  }

  test('a dry run needs no proxy, and tells the address that would be installed', async () => {
    const { url, HOME } = await setUp();
    const layout = installedWith(HOME, { ANKA_PROXY_OPS_LISTEN: hostOf(await deadUrl()) });
    const { differences } = await connectCallers(layout, addressOf(new URL(url)), true);
    expect(differences).toEqual([expect.stringContaining(`(none) -> ${url}`), expect.stringContaining('-> proxy')]);
    expect(changingCalls(HOME)).toEqual([]);
  });

  test('a CLI is disconnected from a service that has stopped', async () => {
    const { HOME } = await setUp();
    const stopped = await deadUrl();
    const layout = installedWith(HOME, {
      ANKA_PROXY_REGISTRY_URL: ELSEWHERE,
      ANKA_PROXY_REGISTRY_LISTEN: hostOf(stopped),
      ANKA_PROXY_OPS_LISTEN: hostOf(await deadUrl()),
    });
    writeList(HOME, { another: `${ELSEWHERE}0`, proxy: stopped, real: ELSEWHERE }, 'proxy');
    expect((await disconnectCallers(layout, true)).changed).toBe(true);
    expect(changingCalls(HOME)).toEqual([]);
    await disconnectCallers(layout);
    expect(readList(HOME)).toEqual([`another ${ELSEWHERE}0`, `real ${ELSEWHERE} *`]);
  });

  test('a damaged installation does not keep a CLI from being disconnected', async () => {
    const { url, HOME } = await setUp();
    const layout = installedWith(HOME, { ANKA_PROXY_REGISTRY_URL: 'no URL', ANKA_PROXY_REGISTRY_LISTEN: hostOf(url) });
    writeFileSync(layout.serviceJson, '{"opsListen": "no address"}');
    writeList(HOME, { proxy: url, real: ELSEWHERE }, 'proxy');
    await disconnectCallers(layout);
    expect(readList(HOME)).toEqual([`real ${ELSEWHERE} *`]);
  });

  test('variables in the shell lead no CLI to another proxy than the service', async () => {
    const { url, HOME, env } = await setUp();
    const other = await startPair();
    const layout = installedWith(HOME, { ANKA_PROXY_OPS_LISTEN: env.ANKA_PROXY_OPS_LISTEN });
    mkdirSync(dirname(layout.plist), { recursive: true });
    writeFileSync(layout.plist, '');
    const shell = { ANKA_PROXY_OPS_LISTEN: hostOf(other.proxy.ops), ANKA_PROXY_REGISTRY_LISTEN: hostOf(other.url) };
    expect((await cli(['connect', '--user'], { ...env, ...shell })).code).toBe(0);
    expect(readList(HOME)).toEqual([`proxy ${url} *`]);
  });

  test('a listener that moves or goes brings a warning for a CLI that points at it, and no change', async () => {
    const { url, HOME, found } = await setUp();
    const moved = { host: '127.0.0.1', port: 1 };
    const aboutOwn = `of ${userInfo().username} `;
    const warningsOf = async (...listeners) =>
      messagesOf({ warnings: await staleConnections(...listeners) }).filter((message) => message.includes(aboutOwn));
    writeList(HOME, { proxy: url }, 'proxy');
    expect(await warningsOf(found.listener, moved)).toEqual([
      expect.stringMatching(`points at ${url}.*proxy connect `),
    ]);
    expect(await warningsOf(found.listener)).toEqual([expect.stringContaining('`anka registry remove proxy`')]);
    expect(await warningsOf(found.listener, { ...found.listener, host: '0.0.0.0' })).toEqual([]);
    expect(await warningsOf(moved, found.listener)).toEqual([]);
    vi.stubEnv('PATH', standInCli({ before: 'exit 3' }));
    expect(await warningsOf(found.listener, moved)).toEqual([expect.stringContaining('may point at')]);
    expect(changingCalls(HOME)).toEqual([]);
  });

  test("the system's list of accounts gives this one's home", async () => {
    const { username, homedir } = userInfo();
    expect(await listHomes()).toContainEqual({ name: username, home: homedir });
  });

  test('a CLI that stays connected is a warning, and no failure', async () => {
    const { url, HOME, env } = await setUp();
    const layout = installedWith(HOME, { ANKA_PROXY_OPS_LISTEN: env.ANKA_PROXY_OPS_LISTEN });
    writeList(HOME, { mine: url }, 'mine');
    expect(messagesOf(await disconnectCallers(layout))).toEqual([expect.stringMatching(/mine, which points at the/)]);
    vi.stubEnv('PATH', standInCli({ before: 'exit 3' }));
    const result = await disconnectCallers(layout);
    expect(result.problem).toBeUndefined();
    expect(messagesOf(result)).toEqual([expect.stringContaining('`anka registry remove proxy`')]);
  });
});

test("doctor's check follows the list and ANKA_REGISTRY, and never fails", async () => {
  const { url, HOME, found } = await setUp();
  const check = async () =>
    (await checkAnkaCli(found.listener)).map((it) => `${it.result}: ${it.detail}; ${it.remedy}`);
  writeList(HOME, { mine: url, real: ELSEWHERE }, 'mine');
  expect(await check()).toEqual([expect.stringMatching(/^ok: .* uses the proxy/)]);
  vi.stubEnv('ANKA_REGISTRY', 'real');
  expect(await check()).toEqual([
    expect.stringMatching(/^warning: .*example.com.*unset ANKA_REGISTRY.*proxy connect`/),
  ]);
  vi.stubEnv('PATH', standInCli({ before: 'echo a table; exit' }));
  expect(await check()).toEqual([expect.stringMatching(/^skipped: .*not known/)]);
});

test('the commands print what they do, as text or as one object', async () => {
  const { url, HOME, env } = await setUp();
  writeList(HOME, { real: ELSEWHERE }, 'real');
  const dryRun = await cli(['connect', '--dry-run'], env);
  expect(flat(dryRun.stdout)).toMatch(/default: real -> proxy This is a dry run/);
  expect(changingCalls(HOME)).toEqual([]);
  expect(await cli(['connect'], env)).toMatchObject({ code: 0, stdout: expect.stringContaining(`through ${url}`) });
  const { code, stdout } = await cli(['disconnect', '--json'], env);
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toEqual({
    changed: true,
    ready: true,
    differences: [expect.stringContaining(`${url} -> (none)`), expect.stringContaining('proxy -> real')],
    warnings: [],
  });
});

test('a CLI that hangs gets an error after five seconds', async () => {
  const { HOME, connect } = await setUp({ before: 'exec /bin/sleep 600' });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const connecting = connect();
  while (!existsSync(join(HOME, '.anka/calls'))) await sleep(10);
  vi.advanceTimersByTime(5000);
  expect((await connecting).problem.message).toMatch(/the anka CLI did not finish within 5s; to do it by hand/);
});
