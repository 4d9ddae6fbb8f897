import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { loadSettings } from '../../../src/shared/settings/settings.ts';
import { editSettingsFile, formatSettingsFile } from '../../../src/shared/settings/settings-editor.ts';
import { parseSettingsFile } from '../../../src/shared/settings/settings-file.ts';
import { parseDuration } from '../../../src/shared/units.ts';
import { KEY, KEY_ENV, pem, tempFile } from '../../support/world.js';

const BASE = { ...KEY_ENV, ANKA_PROXY_REGISTRY_URL: 'https://registry.example' };
const load = (env, rest) => loadSettings({ env: { ...BASE, ...env }, ...rest });
const problemsOf = (...args) =>
  load(...args).then(
    () => [],
    (error) => error.errors.map(({ message }) => message),
  );

test('the defaults are those of the interface', async () => {
  const settings = await load({ ANKA_PROXY_CONTROLLER_URL: 'https://controller.example', ANKA_REGISTRY: 'nonsense' });
  expect(Object.isFrozen(settings)).toBe(true);
  expect(settings).toMatchObject({
    listen: { registry: { host: '127.0.0.1', port: 18089 }, queue: { port: 18090 }, ops: { port: 18091 } },
    registryAccess: 'manage',
    sessionTtlMs: 300_000,
    idleMs: 1_800_000,
    drainMs: 60_000,
    cautions: [],
  });
});

test('flags win over the environment, which wins over the file', async () => {
  const file = tempFile(
    'ANKA_API_KEY_ID=file\nANKA_PROXY_LOG_LEVEL=error\nANKA_PROXY_IDLE_TIMEOUT=1h\nANKA_API_KEY_FILE=/gone',
  );
  const settings = await load({ ANKA_PROXY_LOG_LEVEL: 'debug' }, { file, flags: { ANKA_API_KEY_ID: 'flag' } });
  expect(settings).toMatchObject({
    services: [{ credential: { loaded: { id: 'flag' } } }],
    logLevel: 'debug',
    idleMs: 3_600_000,
  });
});

test.each([
  ['90s', 90_000],
  ['5m0s', 300_000],
  ['1.5h', 5_400_000],
  ['1m500ms', 60_500],
])('%s is a duration', (text, ms) => expect(parseDuration(text)).toBe(ms));

test.each([
  ['ANKA_PROXY_REGISTRY_URL', 'registry:8089', /http:\/\/ or https:\/\//],
  ['ANKA_PROXY_REGISTRY_URL', 'https://root:hunter2@registry.example', /no user name/],
  ['ANKA_PROXY_REGISTRY_URL', 'http://127.0.0.1:18089', /own listener/],
  ['ANKA_PROXY_REGISTRY_URL', 'https://a.example,http://localhost:18091/x', /own listener/],
  ['ANKA_PROXY_REGISTRY_URL', 'http://[::1]:18089', /own listener/],
  ['ANKA_PROXY_REGISTRY_URL', '', /is not set/],
  ['ANKA_API_KEY_ID', '', /is not set/],
  ['ANKA_API_KEY_FILE', '/no/such/file', /does not exist/],
  ['ANKA_API_KEY_FILE', '/dev/zero', /larger than 1 MiB/],
  ['ANKA_API_KEY_FILE', '/', /folder/],
  ['ANKA_API_KEY_FILE', pem(KEY), /^\S+ should be the path of a file, not its contents$/],
  ['ANKA_API_KEYS_SESSION_TTL', '300', /with a unit/],
  ['ANKA_PROXY_IDLE_TIMEOUT', '1000h', /between/],
  ['ANKA_PROXY_REGISTRY_LISTEN', '127.0.0.1:70000', /address and a port/],
  ['ANKA_PROXY_REGISTRY_LISTEN', '0.0.0.0:18089', /ANKA_PROXY_ALLOW_CLIENTS/],
  ['ANKA_PROXY_OPS_LISTEN', ':18089', /same as ANKA_PROXY_REGISTRY_LISTEN/],
  ['ANKA_PROXY_REGISTRY_ACCESS', 'admin', /pull, push, manage/],
  ['ANKA_PROXY_REGISTY_URL', 'x', /did you mean ANKA_PROXY_REGISTRY_URL/],
  ['anka_proxy_queue_accounts', 'root', /did you mean ANKA_PROXY_QUEUE_ACCOUNTS/],
  ['ANKA_PROXY_REGISTRY_ACCESS', '', /is empty.*config unset/],
  ['ANKA_PROXY_REGISTRY_ACCOUNTS', ' ', /is empty/],
  ['ANKA_PROXY_QUEUE_ACCOUNTS', '', /is empty/],
  ['ANKA_PROXY_QUEUE_ACCOUNTS', ', ,', /should list accounts/],
  ['ANKA_PROXY_QUEUE_ACCOUNTS', 'root:pull', /should list accounts/],
  ['ANKA_PROXY_QUEUE_ACCOUNTS', '[root, ci]', /should list accounts/],
  ['ANKA_PROXY_QUEUE_ACCOUNTS', 'root;ci', /should list accounts/],
  ['ANKA_PROXY_REGISTRY_ACCOUNTS', '*:push,guest=pull', /should list accounts/],
  ['ANKA_PROXY_REGISTRY_ACCOUNTS', '*:push,guest pull', /should list accounts/],
  ['ANKA_PROXY_REGISTRY_ACCOUNTS', '*:push,"guest":pull', /should list accounts/],
  ['ANKA_PROXY_REGISTRY_ACCOUNTS', '*:push,guest\u200b:pull', /should list accounts/],
  ['ANKA_PROXY_REGISTRY_URL', 'https://a.example;https://b.example', /separate several by commas/],
  ['ANKA_PROXY_REGISTRY_URL', 'https://https://a.example', /should be an http/],
  ['ANKA_PROXY_REGISTRY_URL', 'https://a.example"', /should be an http/],
  ['ANKA_PROXY_QUEUE_EXTRAS', 'status,vms', /agent-updates/],
  ['ANKA_PROXY_ALLOW_CLIENTS', '10.0.0.0/33', /CIDR/],
  ['ANKA_PROXY_SKIP_TLS_VERIFICATION', 'maybe', /true/],
])('a bad %s is named with its remedy (%#)', async (name, value, message) => {
  const problems = await problemsOf({ [name]: value });
  expect(problems).toEqual([expect.stringMatching(message)]);
  expect(problems[0].startsWith(name)).toBe(true);
  expect(problems[0]).not.toContain('hunter2');
});

test('every problem is reported at once', async () => {
  const env = {
    ANKA_PROXY_REGISTRY_URL: 'x',
    ANKA_API_KEY_STRING: 'x',
    ANKA_PROXY_LOG_LEVEL: 'x',
    ANKA_PROXY_CA_FILE: '/x',
  };
  const names = (await problemsOf(env)).map((problem) => problem.match(/^\w+/)[0]);
  expect(names.sort()).toEqual(Object.keys(env).sort());
});

test.each([
  [() => ({ ANKA_PROXY_REGISTRY_URL: 'http://registry.example' }), /plain HTTP/],
  [() => ({ ANKA_API_KEY_FILE: tempFile(pem(KEY), 0o644) }), /other accounts/],
  [() => ({ ANKA_PROXY_SKIP_TLS_VERIFICATION: 'true' }), /ANYONE/],
])('warns (%#)', async (env, message) => {
  expect((await load(env())).cautions).toMatchObject([{ message: expect.stringMatching(message) }]);
});

describe('the root token', () => {
  const NO_KEY = { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '' };

  test('needs 10 characters', async () => {
    expect(await problemsOf({ ...NO_KEY, ANKA_ROOT_TOKEN: '123456789' })).toEqual([
      expect.stringMatching(/^ANKA_ROOT_TOKEN.* 10 /),
    ]);
  });

  test('does not stand in for half a UAK', async () => {
    expect(await problemsOf({ ANKA_API_KEY_STRING: '', ANKA_ROOT_TOKEN: '1234567890' })).toEqual([
      expect.stringMatching(/^ANKA_API_KEY_FILE/),
    ]);
  });
});

describe('a settings file', () => {
  const CLEAN =
    'ANKA_API_KEY_ID=büro 1\nANKA_API_KEY_FILE=my key.pem\nANKA_PROXY_REGISTRY_URL=https://registry.example\n';

  test.each([
    ['clean', CLEAN],
    ['BOM and CRLF', `\uFEFF${CLEAN.replaceAll('\n', '\r\n')}`],
    ['UTF-16LE', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le').swap16()],
    ['export and quotes', CLEAN.replace(/^(\w+)=(.*)$/gm, 'export $1="$2"')],
    ['twice, with the same values', CLEAN + CLEAN.replace(/=(.*)$/gm, '="$1"')],
    ['a comment that begins with a word', `${CLEAN}ANKA_PROXY_LOG_LEVEL=info #usual`],
    ['such a comment on every line', CLEAN.replaceAll('\n', ' #note\n')],
    ['values that are commented out', `${CLEAN}ANKA_PROXY_CA_FILE= #/etc/ca.pem\nANKA_PROXY_LOG_LEVEL=#debug`],
    ['a setting in a comment', `${CLEAN}ANKA_PROXY_LOG_LEVEL=info # or ANKA_PROXY_LOG_LEVEL=debug`],
    ['several files joined, each with a BOM', CLEAN.replace(/^(\w+)=(.*)$/gm, '\uFEFF$1="$2"')],
    ['no-break spaces', CLEAN.replace(/=(.*)$/gm, '=\u00a0"$1"\u00a0')],
    ['curly quotes in a comment too', CLEAN.replace(/=(.*)$/gm, '=“$1” # the “new” one')],
    ['half-curled quotes', CLEAN.replace(/=(.*)$/gm, '=“$1"')],
    ['curly quotes', CLEAN.replace(/=(.*)$/gm, '=“$1”')],
    ['spaces and comments', `# it's mine\n\n${CLEAN.replace(/^(\w+)=(.*)$/gm, '  $1 = $2  # why')}`],
  ])('is read when saved as %s', async (_, contents) => {
    const file = tempFile(contents);
    writeFileSync(join(dirname(file), 'my key.pem'), pem(KEY), { mode: 0o600 });
    const { services, cautions } = await loadSettings({ env: {}, file });
    expect(services).toMatchObject([
      { credential: { loaded: { id: 'büro 1' } }, urls: [new URL('https://registry.example')] },
    ]);
    expect(cautions).toEqual([]);
  });

  test('may hold a whole PEM in quotes', async () => {
    expect(
      await problemsOf({ ANKA_API_KEY_STRING: '' }, { file: tempFile(`ANKA_API_KEY_STRING="${pem(KEY)}"\n`) }),
    ).toEqual([]);
  });

  test.each([
    ['\nANKA_PROXY_LOG_LEVEL debug', /line 2 is not NAME=value/],
    ['ANKA_PROXY_KEYSTORE_PASSWORD=abc#def', /line 1 has a #/],
    ['ANKA_PROXY_KEYSTORE_PASSWORD=my pass#1', /line 1 has a #/],
    ['ANKA_PROXY_KEYSTORE_PASSWORD=my pass #1', /line 1 has a #/],
    ['ANKA_PROXY_KEYSTORE_PASSWORD=#secret', /line 1 has a #/],
    ['ANKA_PROXY_KEYSTORE_PASSWORD = #secret', /line 1 has a #/],
    ['ANKA_API_KEY_COMMAND=/usr/local/bin/vault read secret/anka#uak', /line 1 has a #/],
    ['ANKA_API_KEY_COMMAND=/bin/cat "/keys # 2/key.pem"', /line 1 has a #/],
    ['ANKA_API_KEY_ID=node #2', /line 1 has a #/],
    ['ANKA_API_KEY_ID=#nodes', /line 1 has a #/],
    ['ANKA_API_KEY_ID=“open', /line 1 has unbalanced quotes/],
    ['export NO_PROXY=a ANKA_PROXY_REGISTRY_ACCESS=pull', /line 1 has another setting inside/],
    ['\nANKA_PROXY_LOG_FILE=/a.logANKA_PROXY_REGISTRY_ACCESS=pull', /line 2 has another setting inside/],
    ["NO_PROXY='a\nANKA_PROXY_REGISTRY_ACCESS=pull\n# the admins'", /line 1 has another setting inside/],
    ['ANKA_PROXY_REGISTRY_ACCOUNTS=""', /ANKA_PROXY_REGISTRY_ACCOUNTS is empty/],
    ['ANKA_PROXY_REGISTRY_ACCOUNTS= # later', /ANKA_PROXY_REGISTRY_ACCOUNTS is empty/],
    [
      'NO_PROXY="a\nb"\nANKA_PROXY_REGISTRY_ACCESS=pull\r\n\nexport ANKA_PROXY_REGISTRY_ACCESS="manage"',
      /ANKA_PROXY_REGISTRY_ACCESS two values, in line 3 and line 5/,
    ],
    ['ANKA_PROXY_LOG_LEVEL=warn\nANKA_PROXY_LOG_LEVEL=', /two values, in line 1 and line 2/],
    [Buffer.from('ANKA_PROXY_LOG_LEVEL=warn', 'utf16le'), /is not text; save it as UTF-8/],
    [Buffer.from('# für\nANKA_API_KEY_ID="büro"', 'latin1'), /line 2 is not UTF-8/],
    ['ANKA_API_KEY_ID="open', /line 1 has unbalanced quotes/],
    [`ANKA_API_KEY_STRING=${pem(KEY)}`, /line 2 is not NAME=value; put a value of several lines in quotes$/],
    ['{\\rtf1\\ansi', /rich text/],
  ])('is not misread in silence (%#)', async (contents, message) => {
    expect((await problemsOf({}, { file: tempFile(contents) }))[0]).toMatch(message);
  });

  test('is written so that any value reads back, or is refused', () => {
    const value = fc.string({ unit: fc.constantFrom(...'a #"\'`\\n\n=$&é'), minLength: 1 });
    const roundTrip = fc.property(value, (ANKA_API_KEY_COMMAND) => {
      const values = { ANKA_API_KEY_ID: 'x', ANKA_API_KEY_COMMAND, ANKA_PROXY_LOG_FILE: "/it's here" };
      let text;
      try {
        text = formatSettingsFile(values);
      } catch {
        expect(ANKA_API_KEY_COMMAND).toMatch(/['\\]/);
        return;
      }
      expect(parseSettingsFile(Buffer.from(text))).toEqual({ values, problems: [] });
    });
    fc.assert(roundTrip, { seed: 1, numRuns: 2000 });
  });
});

describe('what people write by mistake', () => {
  const load = (text, env = {}) =>
    loadSettings({
      env: { ...KEY_ENV, ...env },
      file: tempFile(`ANKA_PROXY_REGISTRY_URL=https://anka.example.com\n${text}`),
    });

  test.each([
    ['TZ=UTC', /TZ is not a setting/],
    ['ANKA_REGISTRY=x', /ANKA_REGISTRY is not a setting/],
    ['PID_FILE=x', /PID_FILE is not a setting/],
    ['NODE_OPTIONS=--inspect', /NODE_OPTIONS is not a setting/],
    ['ANKA_ROOT_TOKEN=$(cat /token)', /variables are not expanded/],
    ['ANKA_PROXY_LOG_FILE=$HOME/p.log', /variables are not expanded/],
  ])('%s gets a warning', async (line, warning) => {
    expect((await load(line)).cautions).toMatchObject([{ message: expect.stringMatching(warning) }]);
  });

  test.each([
    ['ANKA_PROXY_REGISTRY_ACOUNTS', 'ANKA_PROXY_REGISTRY_ACCOUNTS'],
    ['ANKA_REGISTRY_ACCESS', 'ANKA_PROXY_REGISTRY_ACCESS'],
    ['ANKA_REGISTRY_ACOUNTS', 'ANKA_PROXY_REGISTRY_ACCOUNTS'],
    ['QUEUE_ACCOUNTS', 'ANKA_PROXY_QUEUE_ACCOUNTS'],
    ['ANKA_AUTH_PROXY_QUEUE_ACCOUNTS', 'ANKA_PROXY_QUEUE_ACCOUNTS'],
    ['ANAK_PROXY_CA_FILE', 'ANKA_PROXY_CA_FILE'],
    ['anka-proxy-registry-access', 'ANKA_PROXY_REGISTRY_ACCESS'],
    ['API_KEY_ID', 'ANKA_API_KEY_ID'],
  ])('%s is refused, as a slip for %s', async (written, meant) => {
    await expect(load(`${written}=x`)).rejects.toThrow(`${written} is not a setting; did you mean ${meant}?`);
  });

  test.each(['anka.example.com:8089', 'https://anka.example.com:8089/#/templates'])(
    '%s gets the corrected URL',
    async (url) => {
      await expect(load('', { ANKA_PROXY_REGISTRY_URL: url })).rejects.toThrow(
        /write https:\/\/anka.example.com:8089$/,
      );
    },
  );

  test('ANKA_PROXY_PUSH_URL has to be one of the registries', async () => {
    await expect(load('ANKA_PROXY_PUSH_URL=https://other.example.com')).rejects.toThrow(/not listed/);
  });
});

test.each([
  [
    '# ops\r\nexport ANKA_API_KEY_ID = "a" # why\r\nANKA_API_KEY_ID=again',
    '# ops\r\nexport ANKA_API_KEY_ID=b # why\r\n',
  ],
  ['\uFEFFANKA_API_KEY_ID=“a#1” # à\rNO_PROXY=“x”', '\uFEFFANKA_API_KEY_ID=b # à\rNO_PROXY=“x”'],
  ['ANKA_API_KEY_ID=my pass#1 # why', 'ANKA_API_KEY_ID=b # why'],
  ['# a\u2028ANKA_API_KEY_ID="one\r\ntwo"#it\r\r\nNO_PROXY=x', '# a\u2028ANKA_API_KEY_ID=b #it\r\r\nNO_PROXY=x'],
  ['NO_PROXY=x\n\uFEFFANKA_API_KEY_ID=a\n', 'NO_PROXY=x\n\uFEFFANKA_API_KEY_ID=b\n'],
  ['ANKA_API_KEY_ID=a   # aligned', 'ANKA_API_KEY_ID=b   # aligned'],
  ['# ops\r\nNO_PROXY=x', '# ops\r\nNO_PROXY=x\r\nANKA_API_KEY_ID=b\r\n'],
  [
    'ANKA_API_KEY_STRING="one\nANKA_API_KEY_ID=inside"\n#ANKA_API_KEY_ID=old',
    'ANKA_API_KEY_STRING="one\nANKA_API_KEY_ID=inside"\n#ANKA_API_KEY_ID=old\nANKA_API_KEY_ID=b\n',
  ],
])('an edit changes one setting and leaves the rest of the file (%#)', (before, after) => {
  const utf16 = (text) => Buffer.from(`\uFEFF${text}`, 'utf16le');
  const withMacRoman = (text) => Buffer.concat([Buffer.from('# caf\x8e\r\n', 'latin1'), Buffer.from(text)]);
  const forms = [Buffer.from, utf16, (text) => utf16(text).swap16(), ...(after.includes('why') ? [withMacRoman] : [])];
  for (const saved of forms)
    expect(editSettingsFile(saved(before), new Map([['ANKA_API_KEY_ID', 'b']]))).toEqual(saved(after));
});

test('an edit quotes a value that its comment would make ambiguous', () => {
  const edited = editSettingsFile(Buffer.from('ANKA_ROOT_TOKEN="a" #old'), new Map([['ANKA_ROOT_TOKEN', 'b']]));
  expect(edited.toString()).toBe("ANKA_ROOT_TOKEN='b' #old");
});

test('a removed setting leaves only its comment', () => {
  const before = Buffer.from('NO_PROXY="a\r\nb"\r\nno_proxy=c # why\r\nTZ=UTC\r\nNO_PROXY=d');
  expect(editSettingsFile(before, new Map([['NO_PROXY', undefined]])).toString()).toBe('# why\r\nTZ=UTC\r\n');
});

test('a million empty lines are no trouble', () => {
  const bytes = Buffer.from(`NO_PROXY=a${'\n'.repeat(1e6)}# the end`);
  expect(parseSettingsFile(bytes)).toEqual({ values: { NO_PROXY: 'a' }, problems: [] });
});

test('each problem has a code and a remedy of its own', async () => {
  const error = await load({ ANKA_API_KEY_ID: '', ANKA_PROXY_CA_FILE: '/no; such' }).catch((error) => error);
  expect(error.errors).toMatchObject([
    { code: 'not-set', problem: 'ANKA_API_KEY_ID is not set' },
    { code: 'unreadable', problem: 'ANKA_PROXY_CA_FILE: /no; such does not exist', remedy: 'check the path' },
  ]);
  expect(error.has('not-set')).toBe(true);
  expect(error.has('port-in-use')).toBe(false);
});

test('what is not set is not reported while the installed settings are hidden', async () => {
  const problems = await problemsOf({ ANKA_API_KEY_ID: '', ANKA_PROXY_PULL_STREAMS: '0' }, { isFileHidden: true });
  expect(problems).toEqual([expect.stringMatching(/use sudo$/), expect.stringMatching(/^ANKA_PROXY_PULL_STREAMS/)]);
});
