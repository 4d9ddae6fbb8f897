import { describe, expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { Registrar } from '../../../src/admin/keys/registrar.ts';
import { createLogger } from '../../../src/daemon/observe/log.ts';
import { quoteServer } from '../../../src/shared/auth/quote.ts';
import { proxyUrl } from '../../../src/shared/net/egress.ts';
import { Endpoint } from '../../../src/shared/net/endpoint.ts';
import { hideSecrets } from '../../../src/shared/secrets.ts';
import { loadSettings } from '../../../src/shared/settings/settings.ts';
import { SettingsReader } from '../../../src/shared/settings/sources.ts';
import { cli, fixedPorts } from '../../support/command.js';
import { send } from '../../support/http.js';
import {
  KEY,
  KEY_ENV,
  newKey,
  pem,
  startPair,
  startProxy,
  startRegistry,
  tempFile,
  until,
} from '../../support/world.js';

const base64 = (text) => Buffer.from(text).toString('base64');
const saying = (status, message) =>
  answer(status, JSON.stringify({ status: 'FAIL', message }), { 'Content-Type': 'application/json' });

/** The ways in which a server may repeat a secret. */
const SPELLINGS = {
  raw: (secret) => secret,
  'percent-encoded': encodeURIComponent,
  'percent-encoded in lower case': (secret) => encodeURIComponent(secret).replace(/%../g, (hex) => hex.toLowerCase()),
  'as in a form': (secret) => new URLSearchParams({ '': secret }).toString().slice(1),
  'as in JSON': (secret) => JSON.stringify(secret),
  "as in Go's JSON": (secret) => JSON.stringify(secret).replaceAll('&', '\\u0026'),
  'as in HTML': (secret) => secret.replaceAll('&', '&amp;').replaceAll('"', '&#34;'),
  base64,
  'base64 of a login': (secret) => base64(`root:${secret}`),
  'URL-safe base64 in a path': (secret) => `/a/${Buffer.from(`x${secret}`).toString('base64url')}`,
  'percent-encoded base64': (secret) => encodeURIComponent(base64(`ci:${secret}`)),
};

describe.each(['Zq7&"/?>>>~~~Xw9', 'Zq7 &long é phrase Xw9'])('the secret %s', (secret) => {
  test.each(Object.entries(SPELLINGS))('is hidden %s', (_, spell) => {
    const hidden = hideSecrets(`got ${spell(secret)} here`, { also: [secret] });
    expect(hidden).toMatch(/^got "?\(hidden\)"? here$/);
  });
});

test.each([
  ['PEM', pem(KEY)],
  ['base64 of PEM', base64(pem(KEY))],
  ['percent-encoded PEM', encodeURIComponent(pem(KEY))],
  ['a percent-encoded key string', encodeURIComponent(KEY.export({ type: 'pkcs1', format: 'der' }).toString('base64'))],
])('a key is hidden as %s, without being known', (_, text) => {
  expect(hideSecrets(`got ${text}`)).toMatch(/^got \((a key, )?hidden\)\s*$/);
});

test("a password that is an ordinary word is hidden in a server's text, but leaves no gap in ours", () => {
  expect(hideSecrets('see anka-auth-proxy', { also: ['anka'] })).toBe('see anka-auth-proxy');
  expect(hideSecrets('got anka', { also: ['anka'], evenWords: true })).toBe('got (hidden)');
});

test('a message in the log hides the secrets of the settings', () => {
  new SettingsReader({ env: { ANKA_ROOT_TOKEN: 'logged-by-mistake-1' } });
  const lines = [];
  const log = createLogger('info', (line) => lines.push(JSON.parse(line)));
  log.warn('got logged-by-mistake-1');
  log.fatal({ stack: 'at logged-by-mistake-1' }, 'crashed');
  expect(lines).toMatchObject([{ msg: 'got (hidden)' }, { stack: 'at (hidden)' }]);
});

describe('what a server says', () => {
  const SETTINGS = {
    ANKA_ROOT_TOKEN: 'Qx1-root/token',
    ANKA_PROXY_KEYSTORE_PASSWORD: 'Qx2 store',
    HTTPS_PROXY: 'http://ci:Qx3%23proxy@127.0.0.1:1',
  };
  const ECHO = `no Qx1-root%2Ftoken, Qx2 store, Qx3#proxy or ${base64('ci:Qx3#proxy')}`;
  const HIDDEN = 'no (hidden), (hidden), (hidden) or (hidden)';

  test('to a handshake holds no secret in health, the log or the reply', async () => {
    const registry = await startRegistry();
    registry.inject(/hand/, saying(400, ECHO));
    const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...SETTINGS }, { ready: false });
    expect((await send(`${proxy.registry}/registry/vm`)).json.message).toContain(HIDDEN);
    expect(proxy.upstream().lastError).toContain(HIDDEN);
    expect(JSON.stringify(proxy.lines)).not.toContain('Qx');
  });

  test('holds no half of a secret where it is cut short', async () => {
    const registry = await startRegistry();
    registry.inject(/hand/, saying(400, `${'.'.repeat(192)}Qx1-root/token`));
    const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...SETTINGS }, { ready: false });
    expect(await until(() => proxy.upstream().lastError)).toContain('.(hidden)');
  });

  test('to a request holds no secret, nor an earlier session', async () => {
    const { registry, proxy, url } = await startPair(SETTINGS);
    await send(`${url}/registry/vm`);
    const earlier = registry.requests.findLast(({ url }) => url === '/registry/vm').headers.authorization;
    const { token } = JSON.parse(Buffer.from(earlier.split(' ')[1], 'base64'));
    registry.auth.forgetSessions();
    await send(`${url}/registry/vm`);
    registry.inject(/odd/, saying(500, `${ECHO} for ${token}`));
    await send(`${url}/odd`);
    const { serverMessage } = await until(() => proxy.lines.find(({ path }) => path === '/odd'));
    expect(serverMessage).toBe(`${HIDDEN} for (hidden)`);
  });

  test('holds no query of a URL, in the log or in health', async () => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/odd/, saying(500, 'Get "https://store.example/a.ank?X-Amz-Expires=60&X-Amz-Signature=Qx5": EOF'));
    await send(`${url}/odd`);
    const { serverMessage } = await until(() => proxy.lines.find(({ path }) => path === '/odd'));
    expect(serverMessage).toBe('Get "https://store.example/a.ank?(hidden)": EOF');
    expect(proxy.sidecar.health().recentFailures).toMatchObject([{ message: serverMessage }]);
  });

  describe.each([
    'https://store.example/a.ank?sig=Qx5',
    'https://store.example/a.ank?Qx5',
    'store.example:9000?sig=Qx5',
    '/bucket/a.ank?se=2030-01-01T00:00:00Z&sig=Qx5',
    'https://store.example:443/a.ank?account=ci@example.com&sig=Qx5',
    "s3://bucket/a.ank?name*=UTF-8''a&sig=Qx5",
    'https://store.example/a.ank?disposition=attachment; filename="a b"&sig=Qx5',
  ])('holds no query of %s', (link) => {
    const inEnvelope = (text) => JSON.stringify({ status: 'FAIL', message: text });
    test.each([
      ['in an envelope', inEnvelope],
      ['in an envelope that is cut short', (text) => inEnvelope(text).replaceAll('&', '\\u0026').slice(0, -1)],
      ['in a page', (text) => `<p>${text.replaceAll('&', '&amp;')}</p>`],
      ['percent-encoded', (text) => text.replace(link, encodeURIComponent(link))],
      ['percent-encoded twice', (text) => text.replace(link, encodeURIComponent(encodeURIComponent(link)))],
    ])('%s', (_, spell) => {
      const said = quoteServer(spell(`cannot read ${link} today`));
      expect(said).toMatch(/cannot read .*\(hidden\).* today/);
      expect(said).not.toContain('Qx5');
    });
  });

  test('keeps a question, and an ampersand', () => {
    const text = 'Is the R&D disk full? Try again?';
    expect(quoteServer(text)).toBe(text);
  });

  test('to an enrolment holds no root token', async () => {
    const registry = await startRegistry();
    const rootToken = 'Qx4-enrol/token';
    registry.inject(/^POST .*apikey/, saying(500, `no ${base64(`root:${rootToken}`)}`));
    const registrar = new Registrar('registry', new Endpoint(new URL(registry.url)), rootToken);
    const { why } = await registrar.register({ id: 'new', privateKey: newKey() }, 1000, []);
    expect(why).toBe('HTTP 500: no (hidden)');
  });
});

describe('a password that is not percent-encoded', () => {
  const LOGINS = [...'#/?\\'].flatMap((mark) => [
    `ci:P@ssw0rdxyz${mark}1`,
    `ci:4711${mark}ssw0rdxyz`,
    `ssw0rdxyz${mark}`,
  ]);
  const SHOWN = /ssw0rd|4711/;
  const BASE = { ...KEY_ENV, ANKA_PROXY_REGISTRY_URL: 'http://127.0.0.1:1' };

  describe.each(['ANKA_PROXY_EGRESS_PROXY', 'ANKA_PROXY_REGISTRY_URL', 'ANKA_PROXY_CONTROLLER_URL'])(
    'in %s',
    (name) => {
      test.each(LOGINS)('is refused, and not shown: %s', async (login) => {
        for (const scheme of ['http://', '']) {
          const env = { ...BASE, [name]: `${scheme}${login}@127.0.0.1:1` };
          const { message } = await loadSettings({ env }).catch((error) => error);
          expect(message).toMatch(new RegExp(`^${name} .*password`));
          expect(message).not.toMatch(SHOWN);
          expect(new SettingsReader({ env }).displayed(name)).toBe('(not valid)');
        }
      });
    },
  );

  test.each(['http_proxy', 'ALL_PROXY'])('in %s is refused when that route is needed', async (name) => {
    const proxy = await startProxy({ ...BASE, [name]: 'http://ci:P@127.0.0.1:4711#1@127.0.0.1:1' }, { ready: false });
    const error = await until(() => proxy.upstream().lastError);
    expect(error).toContain('percent-encoded');
    expect(error).not.toMatch(SHOWN);
  });

  test('may hold an @, which is not ambiguous', () => {
    expect(proxyUrl('http://ci:P@ss@proxy:3128')).toMatchObject({ password: 'P%40ss', host: 'proxy:3128' });
  });

  test('is not shown where the settings file cuts it at its #', () => {
    const file = tempFile('HTTPS_PROXY=http://ci:P@ssw0rdxyz#1@proxy:3128\n');
    expect(new SettingsReader({ env: {}, file }).displayed('HTTPS_PROXY')).toBe('http://(hidden)@proxy:3128');
  });

  test('is not in the report', async () => {
    const value = 'http://ci:P@ssw0rdxyz#1@127.0.0.1:1';
    const ANKA_PROXY_LOG_FILE = tempFile(`{"level":"warn","msg":"cannot use ${value}"}\n`);
    const { env } = await fixedPorts();
    const settings = { ...BASE, ...env, ANKA_PROXY_LOG_FILE, ANKA_PROXY_EGRESS_PROXY: value, HTTPS_PROXY: value };
    const { stdout } = await cli(['report'], settings);
    expect(stdout).toContain('cannot use http://(hidden)@127.0.0.1:1');
    expect(stdout).not.toContain('ssw0rd');
  });
});

test("a server's message is left out of the log if the request has too many values to hide", async () => {
  const { registry, proxy, url } = await startPair();
  registry.inject(/odd/, saying(500, 'got secret-0'));
  const queryOf = (length) => Array.from({ length }, (_, index) => `a=secret-${index}`).join('&');
  for (const length of [10, 200]) await send(`${url}/odd?${queryOf(length)}`);
  await until(() => proxy.logged(/^request$/).length === 2);
  expect(proxy.logged(/^request$/).map(({ serverMessage }) => serverMessage)).toEqual(['got (hidden)', undefined]);
});
