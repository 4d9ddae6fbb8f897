import { appendFileSync, existsSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../scripts/lib/ports.ts';
import { untilQuiet } from '../../src/change/running.ts';
import { MiB } from '../../src/limits.ts';
import { answer } from '../../src/sandbox/faults.ts';
import { isReady } from '../support/command.js';
import { listenRaw, open, seedLayer, sha256, statusOf } from '../support/http.js';
import { flat, installed, prepare, ROOT_TOKEN, snapshot } from '../support/service.js';
import {
  forwardedTo,
  ID,
  KEY,
  newKey,
  pem,
  startController,
  startRegistry,
  tempFile,
  tempFolder,
  until,
} from '../support/world.js';

describe('config', () => {
  test('shows each setting and where it comes from, with secrets masked', async () => {
    const { firstInstall, run } = await prepare();
    await firstInstall(['--no-start', '--set', 'ANKA_PROXY_EGRESS_PROXY=http://me:hunter2@127.0.0.1:1']);
    const shell = { ANKA_ROOT_TOKEN: ROOT_TOKEN, ANKA_PROXY_CONTROLLER_KEY_ID: pem(KEY) };
    const [json, text] = [await run(['config', '--json'], shell), await run(['config'], shell)];
    expect(JSON.parse(json.stdout).settings).toEqual(
      expect.arrayContaining([
        { name: 'ANKA_API_KEY_ID', value: ID, source: 'file' },
        { name: 'ANKA_PROXY_EGRESS_PROXY', value: 'http://(hidden)@127.0.0.1:1', source: 'file' },
        { name: 'ANKA_ROOT_TOKEN', value: '(hidden)', source: 'environment' },
        { name: 'ANKA_PROXY_OUTAGE_WAIT', value: '5m', source: 'default' },
      ]),
    );
    expect(text.stdout).toMatch(/From the file.*ANKA_API_KEY_ID=node-1.*does not see.*By default/s);
    expect(JSON.stringify([json, text])).not.toMatch(/hunter2|the-root-token|PRIVATE/);
  });

  test('set and unset apply without a restart, say what changes, and take nothing from the shell', async () => {
    const { run, list, health, layout, settings } = await installed();
    appendFileSync(layout.settings, '# mine\n');
    const [{ pid }, before] = [await health(), settings()];
    const { code, stdout } = await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'], {
      ANKA_PROXY_LOG_LEVEL: 'fatal',
    });
    expect([code, stdout]).toEqual([
      0,
      expect.stringContaining('ANKA_PROXY_REGISTRY_ACCESS: manage (default) -> pull'),
    ]);
    expect([await list('DELETE'), settings()]).toEqual([403, `${before}ANKA_PROXY_REGISTRY_ACCESS=pull\n`]);

    expect((await run(['config', 'unset', 'ANKA_PROXY_REGISTRY_ACCESS'])).code).toBe(0);
    expect([await list('DELETE'), settings(), (await health()).pid]).toEqual([404, before, pid]);
  });

  test('new servers take the next requests, while a running pull ends on the old one', async () => {
    const { registry, ports, run, list } = await installed();
    const [next, controller, { path, hash }] = [
      await startRegistry(),
      await startController(),
      await seedLayer(registry, 40 * MiB),
    ];
    const pull = await open(ports.registry + path);
    const urls = [`ANKA_PROXY_REGISTRY_URL=${next.url}`, `ANKA_PROXY_CONTROLLER_URL=${controller.url}`];
    expect((await run(['config', 'set', ...urls, 'ANKA_PROXY_QUEUE_EXTRAS=status'])).code).toBe(0);
    expect([await list(), forwardedTo(next).length, await statusOf(`${ports.queue}/api/v1/status`)]).toEqual([
      200, 1, 200,
    ]);
    expect(await sha256(pull)).toBe(hash);
  });

  test('what would not work changes nothing', async () => {
    const { registry, run, layout, launchd } = await installed();
    const before = snapshot(layout);
    for (const [assignment, code, cause] of [
      ['ANKA_REGISTRY_ACCESS=pull', 64, /did you mean ANKA_PROXY_REGISTRY_ACCESS/],
      ['NODE_OPTIONS=--inspect', 64, /not a setting/],
      ['pull', 64, /NAME=value/],
      ['ANKA_PROXY_REGISTRY_ACCESS=all', 78, /ANKA_PROXY_REGISTRY_ACCESS/],
      ['ANKA_API_KEY_ID=', 78, /ANKA_API_KEY_ID is not set/],
      ['ANKA_API_KEY_ID=nobody', 1, /refused id nobody/],
      [`ANKA_PROXY_REGISTRY_URL=${registry.url},http://127.0.0.1:${await freePort()}`, 1, /refused the connection/],
      [`ANKA_PROXY_OPS_LISTEN=${await listenRaw()}`, 1, /not available/],
      [`ANKA_PROXY_LOG_FILE=${tempFolder()}`, 1, /cannot be written/],
    ]) {
      expect(await run(['config', 'set', assignment])).toMatchObject({ code, stderr: expect.stringMatching(cause) });
      expect(snapshot(layout)).toEqual(before);
    }
    expect(launchd.calls.join()).not.toMatch(/bootout|kill/);
  });

  test('a service that does not work can still be changed', async () => {
    const { registry, run, list, settings } = await installed();
    await registry.stop();
    await list();
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=debug'])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('not ready'),
    });
    expect(settings()).toContain('LOG_LEVEL=debug');
  });

  test('a switch to a key command says that the key is still on disk', async () => {
    const { run, layout } = await installed();
    const { code, stdout } = await run(['config', 'set', `ANKA_API_KEY_COMMAND=cat ${tempFile(pem(KEY))}`]);
    expect([code, stdout]).toEqual([0, expect.stringMatching(/No longer used.*\n {2}rm '.*key.pem'/)]);
    expect(existsSync(join(layout.secrets, 'key.pem'))).toBe(true);
  });

  test('a new listen address restarts the service', async () => {
    const { run } = await installed();
    const port = await freePort();
    expect((await run(['config', 'set', `ANKA_PROXY_OPS_LISTEN=${port}`])).stdout).toContain('Restarted, and ready');
    expect(await isReady({ ops: `http://127.0.0.1:${port}` })).toBe(true);
  });
});

describe('reload', () => {
  test('applies an edit, and reports one that is wrong', async () => {
    const { run, list, layout } = await installed();
    appendFileSync(layout.settings, 'ANKA_PROXY_REGISTRY_ACCESS=pull\n');
    expect([await run(['reload']), await list('DELETE')]).toMatchObject([
      { code: 0, stdout: 'Reloaded, and ready.\n' },
      403,
    ]);
    appendFileSync(layout.settings, 'ANKA_API_KEY_ID=nobody\n');
    expect(await run(['reload'])).toMatchObject({ code: 1, stderr: expect.stringMatching(/old credentials.*nobody/) });
    appendFileSync(layout.settings, 'ANKA_PROXY_LOG_LEVEL=loud\n');
    expect(await run(['reload'])).toMatchObject({ code: 1, stderr: expect.stringContaining('ANKA_PROXY_LOG_LEVEL') });
    expect(await list()).toBe(200);
  });

  test('what waits for a restart shows everywhere, until `restart`', async () => {
    const { ports, run, layout, health } = await installed();
    appendFileSync(layout.settings, `ANKA_PROXY_OPS_LISTEN=${await freePort()}\n`);
    for (const command of ['reload', 'status', 'doctor'])
      expect(flat((await run([command])).stdout)).toMatch(
        /restart`?: ANKA_PROXY_OPS_LISTEN|OPS_LISTEN waits for a restart/,
      );
    expect((await health()).pendingRestart).toEqual(['ANKA_PROXY_OPS_LISTEN']);
    expect(await (await fetch(`${ports.ops}/metrics`)).text()).toMatch(/^anka_proxy_restart_pending 1$/m);

    expect((await run(['restart'])).code).toBe(0);
    expect(JSON.parse((await run(['status', '--json'])).stdout)).toMatchObject({ ready: true, pendingRestart: [] });
  });
});

describe('restart', () => {
  test('waits while a pull is under way, lets no other change in, and --now does not wait', async () => {
    const { registry, ports, start, run, launchd, health } = await installed();
    const [{ path, hash }, { pid }] = [await seedLayer(registry, 40 * MiB), await health()];
    const pull = await open(ports.registry + path);
    const waiting = start(['restart']);
    await until(() => waiting.stdout.includes('running requests: 1'));
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('another change'),
    });
    waiting.child.kill('SIGINT');
    await waiting.ended;
    expect(launchd.calls.join()).not.toContain('bootout');

    const hurried = run(['restart', '--now']);
    await until(async () => !(await isReady(ports)));
    expect([await sha256(pull), (await hurried).code]).toEqual([hash, 0]);
    expect((await health()).pid).not.toBe(pid);
  });

  test('goes by the count of bytes with version 0.1, which does not say what is under way', async () => {
    let [now, bytes] = [0, 5 * MiB];
    const server = createServer(({ url }, response) =>
      response.end(
        url === '/health'
          ? '{"upstreams":[],"transfers":[]}'
          : `anka_proxy_bytes_total{listener="registry",direction="out"} ${bytes}\n`,
      ),
    );
    const port = await freePort();
    await new Promise((resolve) => server.listen(port, '127.0.0.1', resolve));
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
    onTestFinished(() => void [clock.mockRestore(), server.close()]);
    const onBusy = () => {
      now += 20_000;
      bytes += now <= 40_000 ? 5 * MiB : 100;
    };
    expect([await untilQuiet({ host: '127.0.0.1', port }, onBusy), now]).toEqual([true, 80_000]);
  });
});

describe('rotate', () => {
  const withToken = { ANKA_ROOT_TOKEN: ROOT_TOKEN };

  test("moves the service to a new key with the old one's groups, and says when it expires", async () => {
    const { registry, ports, run, list, health, settings } = await installed();
    registry.auth.addKey(ID, KEY, ['nodes']);
    const { pid } = await health();
    const { code, stdout } = await run(['rotate', '--id', '../../next key', '--ttl', '10d'], withToken);
    expect([code, flat(stdout)]).toEqual([
      0,
      expect.stringMatching(/expires in 10d.*no longer uses node-1. That id may be deleted/),
    ]);
    registry.auth.keys.delete(ID);
    expect([await list(), (await health()).pid, settings().includes(ROOT_TOKEN)]).toEqual([200, pid, false]);

    const { groups, expiresAt } = registry.auth.keys.get('../../next key');
    expect([groups, (await health()).upstreams[0].keyExpiresAt]).toEqual([
      ['nodes'],
      new Date(expiresAt).toISOString(),
    ]);
    expect(await (await fetch(`${ports.ops}/metrics`)).text()).toMatch(
      new RegExp(`^anka_proxy_key_expiry_timestamp_seconds{.*} ${Math.floor(expiresAt / 1e4)}`, 'm'),
    );
    for (const command of ['status', 'doctor', 'logs'])
      expect(flat((await run([command])).stdout)).toMatch(/expires in 10d.*rotate/);
  }, 60_000);

  test('that fails leaves the present key in use, and goes on when it is run again', async () => {
    const controller = await startController({ rootToken: ROOT_TOKEN });
    const { registry, run, health, layout } = await installed(['--controller', controller.url]);
    const rotate = (id, env = withToken) => run(['rotate', '--id', id, '--ttl', '90d'], env);
    const before = snapshot(layout);
    expect(await rotate('next', {})).toMatchObject({ code: 78, stderr: expect.stringContaining('ANKA_ROOT_TOKEN') });
    expect(await rotate(ID)).toMatchObject({ code: 64, stderr: expect.stringContaining('a new --id') });
    expect(snapshot(layout)).toEqual(before);

    controller.inject(/^POST .*apikey/, answer(500), 1);
    expect(await rotate('next')).toMatchObject({ code: 1, stderr: expect.stringContaining('keeps its present key') });
    expect([registry.auth.keys.has('next'), (await health()).upstreams.map(({ keyId }) => keyId)]).toEqual([
      true,
      [ID, ID],
    ]);
    expect((await rotate('next')).code).toBe(0);
    expect((await health()).upstreams.map(({ keyId }) => keyId)).toEqual(['next', 'next']);
  }, 60_000);
});

describe('a change that is killed', () => {
  /** Kills the command before the first step that it has not been killed at: a rename, or a call of rm or launchctl. */
  const KILLER = `
    const [fs, processes, counts] = [require('node:fs'), require('node:child_process'), {}];
    for (const [module, name] of [[fs, 'renameSync'], [processes, 'execFileSync'], [processes, 'execFile']]) {
      const real = module[name];
      module[name] = (...args) => {
        const what = String(args[1]);
        counts[what] = (counts[what] ?? 0) + 1;
        const step = what + ' ' + counts[what] + ';';
        if (!/^(print|-o)|program.change-new\\/|partial$/.test(what) && !fs.readFileSync(process.env.SEEN, 'utf8').includes(step)) {
          fs.appendFileSync(process.env.SEEN, step);
          process.kill(process.pid, 'SIGKILL');
        }
        return real(...args);
      };
    }`;

  test.each([
    [
      'an upgrade',
      (id, file, step) => [
        'install',
        '--user',
        '--key-id',
        id,
        '--key-file',
        file,
        '--set',
        `ANKA_PROXY_DRAIN_TIMEOUT=${step}ms`,
      ],
    ],
    ['config set', (id, file) => ['config', 'set', `ANKA_API_KEY_ID=${id}`, `ANKA_API_KEY_FILE=${file}`]],
  ])(
    'at any step of %s is recovered by the next run',
    async (_, commandFor) => {
      const { registry, run, list, health, layout, settings } = await installed([
        '--set',
        'ANKA_PROXY_DRAIN_TIMEOUT=0',
      ]);
      const [nodeArgs, next] = [['--require', tempFile(KILLER)], newKey()];
      registry.auth.addKey('next', next);
      const files = { [ID]: tempFile(pem(KEY)), next: tempFile(pem(next)) };
      const [outcomes, SEEN] = [new Set(), tempFile('')];
      for (let step = 0, code = null; code === null; step++) {
        const other = settings().includes('KEY_ID=next') ? ID : 'next';
        ({ code } = await run(commandFor(other, files[other], step + 1), { SEEN }, { nodeArgs }));
        expect(readFileSync(join(layout.secrets, 'key.pem'), 'utf8')).toBe(pem(KEY));

        const recovery = await run(['config', 'unset', 'ANKA_PROXY_ALLOW_HOSTS']);
        outcomes.add(/undone|stays/.exec(recovery.stderr)?.[0]);
        expect([step, recovery.code, await list()]).toEqual([step, 0, 200]);
        expect(settings()).toContain(`KEY_ID=${(await health()).upstreams[0].keyId}\n`);
        expect(readdirSync(layout.home).sort()).toEqual(['private', 'program', 'service.json']);
      }
      expect(outcomes).toEqual(new Set([undefined, 'undone', 'stays']));
    },
    300_000,
  );

  test('by Ctrl-C goes back by itself', async () => {
    const { registry, start, launchd, layout, list } = await installed();
    const [before, flag] = [snapshot(layout), join(tempFolder(), 'used')];
    const command = `ANKA_API_KEY_COMMAND=mkdir ${flag} && cat ${tempFile(pem(KEY))}`;
    const upgrade = start(['install', '--user', '--set', command, '--set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s']);
    await until(() => launchd.calls.filter((call) => call.startsWith('bootstrap')).length === 2);
    upgrade.child.kill('SIGINT');
    expect(await upgrade.ended).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/is back: it was interrupted/),
    });
    expect([snapshot(layout), await list(), forwardedTo(registry).length]).toEqual([before, 200, 1]);
  });
});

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
