import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { answer, reset } from '../../scripts/lib/faults.ts';
import { TESTED_VERSIONS, warningAboutNode } from '../../src/daemon/node-versions.ts';
import { MiB } from '../../src/shared/limits.ts';
import { BIN, cli, fixedPorts, limiting, preloading, serve, serveRegistry } from '../support/command.js';
import { gate, listenRaw, noise, open, push, raw, send, sha256, statusOf } from '../support/http.js';
import {
  forwardedTo,
  ID,
  KEY,
  KEY_ENV,
  newKey,
  pem,
  startController,
  startRegistry,
  tempFile,
  tempFolder,
  until,
} from '../support/world.js';

describe('starting', () => {
  test.each([[['nonsense']], [['serve', '--nonsense']], [[]], [['status', '--wait', '30']]])(
    '%j is bad usage',
    async (args) => {
      expect((await cli(args)).code).toBe(64);
    },
  );

  test('bad settings exit 78, each named', async () => {
    const { code, stderr } = await cli(['serve', '--key-file', '/no/key'], { ANKA_PROXY_LOG_LEVL: 'x' });
    expect(code).toBe(78);
    for (const name of ['ANKA_PROXY_REGISTRY_URL', 'ANKA_API_KEY_FILE', 'mean ANKA_PROXY_LOG_LEVEL'])
      expect(stderr).toContain(name);
  });

  test('a port in use is named', async () => {
    const [port, { env }] = [await listenRaw(), await fixedPorts()];
    const result = await cli(['serve', '--registry', 'http://127.0.0.1:1'], {
      ...KEY_ENV,
      ...env,
      ANKA_PROXY_OPS_LISTEN: `:${port}`,
    });
    expect(result).toMatchObject({
      code: 78,
      stderr: expect.stringContaining(`ANKA_PROXY_OPS_LISTEN: 127.0.0.1:${port} is already in use`),
    });
  });

  test('a log file that cannot be written is named', async () => {
    const result = await cli(['serve', '--registry', 'http://127.0.0.1:1'], {
      ...KEY_ENV,
      ANKA_PROXY_LOG_FILE: tempFolder(),
    });
    expect(result).toMatchObject({ code: 78, stderr: expect.stringContaining('ANKA_PROXY_LOG_FILE') });
  });

  const newestMajor = Math.max(...TESTED_VERSIONS.map((version) => Number.parseInt(version, 10)));

  test('no release of the newest tested major of Node gets a warning', () => {
    expect(warningAboutNode(`${newestMajor}.99.0`)).toBeUndefined();
  });

  test('a newer major gets one, and no second at a reload', async () => {
    const nodeArgs = preloading(`Object.defineProperty(process.versions, 'node', { value: '${newestMajor + 1}.0.0' })`);
    const { proxy } = await serveRegistry({}, { nodeArgs });
    proxy.child.kill('SIGHUP');
    await until(() => proxy.stdout.includes('reloaded'));
    expect(proxy.stdout.match(/"warn".*Node \d+.0.0 is newer than any/g)).toHaveLength(1);
  });

  test('serve loads no sandbox, launchd or keystore code', async () => {
    const hook = tempFile("process.on('exit', () => console.error(Object.keys(require.cache).join('\\n')));");
    const { proxy } = await serveRegistry({}, { nodeArgs: ['--require', hook] });
    proxy.child.kill();
    const files = (await proxy.ended).stderr.trim().split('\n');
    // The bundler heads each module's code with its path.
    const modules = files.flatMap((file) => readFileSync(file, 'utf8').match(/^\/\/ (src|node_modules)\/.*/gm) ?? []);
    expect(modules).toContain('// src/daemon/sidecar.ts');
    expect(modules.filter((path) => /sandbox|launchd|doctor|node-forge|plist|pretty/.test(path))).toEqual([]);
  });

  test("the daemon's code is all Latin-1, so V8 keeps it in one byte a character", () => {
    const code = readFileSync(join(dirname(BIN), 'serve.js'), 'utf8');
    expect(code.match(/[\u0100-\uffff]/g)).toBeNull();
  });
});

describe('stopping', () => {
  test('SIGTERM serves the queue and the next layer, lets transfers and polls finish, and exits 0', async () => {
    const controller = await startController();
    const { registry, proxy, list } = await serveRegistry(
      { ANKA_PROXY_CONTROLLER_URL: controller.url },
      { nodeArgs: limiting({ drainQuietMs: 100 }) },
    );
    const half = Buffer.concat([...noise('half', MiB)]);
    const { released, release } = gate();
    registry.inject(/layer/, async (_, response) => {
      response.writeHead(200, { 'Content-Length': 2 * MiB }).write(half);
      await released;
      response.end(half);
    });
    const pull = await open(`${proxy.registry}/layer`);
    const poll = send(`${proxy.queue}/queue/v1/cmd/task`);
    await until(() => controller.polls.size === 1);

    proxy.child.kill('SIGTERM');
    await expect.poll(() => statusOf(`${proxy.ops}/readyz`)).toBe(503);
    expect(await list()).toBe(200);
    expect(await statusOf(`${proxy.ops}/livez`)).toBe(200);
    expect(forwardedTo(registry).length).toBe(2);
    const polls = [poll, send(`${proxy.queue}/queue/v1/cmd/task`)];
    const tasks = [controller.enqueue(), controller.enqueue()];
    expect((await Promise.all(polls)).map(({ json }) => json.body)).toEqual(tasks);
    release();
    expect(await sha256(pull)).toEqual(await sha256([half, half]));
    expect(await proxy.ended).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/"bytesOut":2097152.*"msg":"stopped"}\n$/s),
    });
  });

  test.each([
    ['SIGINT', '60s'],
    ['SIGTERM', '0'],
  ])('after %s, only a forwarded poll holds an idle node up (drain timeout %s)', async (signal, timeout) => {
    const controller = Object.assign(await startController(), { pollMs: 60_000 });
    const { proxy, list } = await serveRegistry({
      ANKA_PROXY_CONTROLLER_URL: controller.url,
      ANKA_PROXY_DRAIN_TIMEOUT: timeout,
    });
    const poll = () => send(`${proxy.queue}/queue/v1/cmd/task`);
    const forwarded = poll();
    await until(() => controller.polls.size === 1);
    proxy.child.kill(signal);
    await until(() => proxy.stdout.includes('draining'));
    const held = poll();
    const heartbeat = await statusOf(`${proxy.queue}/queue/v1/controller/task`, { method: 'POST', body: '{}' });
    expect(heartbeat).toBe(200);
    expect(await list()).toBe(200);
    expect(controller.polls.size).toBe(1);

    const task = controller.enqueue();
    await until(() => list().then(() => proxy.child.exitCode !== null, Boolean));
    expect((await forwarded).json.body).toEqual(task);
    expect((await held).status).toBe(503);
    expect((await proxy.ended).code).toBe(0);
  });

  test.each([
    ['the drain timeout', '200ms', 1],
    ['a second signal', '1h', 2],
  ])('%s cuts what still runs', async (_, ANKA_PROXY_DRAIN_TIMEOUT, signals) => {
    const { registry, proxy } = await serveRegistry({ ANKA_PROXY_DRAIN_TIMEOUT });
    registry.inject(/odd/, (_, response) => response.write('half'));
    const outcome = sha256(await open(`${proxy.registry}/odd`)).catch((error) => error.message);
    proxy.child.kill();
    await until(() => proxy.stdout.includes('draining'));
    if (signals === 2) proxy.child.kill();
    expect((await proxy.ended).code).toBe(0);
    expect(await outcome).toBe('aborted');
  });
});

describe('reloading', () => {
  const health = async (proxy) => (await send(`${proxy.ops}/health`)).json;

  test('SIGHUP rotates the key with no failed request, and applies the log level', async () => {
    const config = tempFile(`ANKA_API_KEY_ID=${ID}\nANKA_API_KEY_FILE=${tempFile(pem(KEY))}`);
    const { registry, proxy, list } = await serveRegistry({}, { key: {}, args: ['--config', config] });
    const { fault, release, held } = gate();
    registry.inject(/^PUT/, fault);
    const running = push(proxy.registry, 4 * MiB);
    await until(() => held.length === 1);

    const next = newKey();
    writeFileSync(config, `ANKA_API_KEY_ID=next\nANKA_API_KEY_FILE=${tempFile(pem(next))}\nANKA_PROXY_LOG_LEVEL=warn`);
    proxy.child.kill('SIGHUP');
    const statuses = new Set();
    const upstreamUnderLoad = async () => statuses.add(await list()) && (await health(proxy)).upstreams[0];
    await expect
      .poll(upstreamUnderLoad)
      .toMatchObject({ keyId: ID, state: 'ready', pendingCredentials: expect.stringContaining('refused id next') });

    registry.auth.addKey('next', next);
    await expect.poll(upstreamUnderLoad).toMatchObject({ keyId: 'next', pendingCredentials: null });
    release();
    expect((await running).status).toBe(200);
    registry.auth.keys.delete(ID);
    expect(statuses.add(await list())).toEqual(new Set([200]));
    expect(proxy.stdout).not.toContain('"msg":"request"');
  });

  test('a changed key file is picked up by itself, and a broken one changes nothing', async () => {
    const file = tempFile(pem(KEY));
    const { registry, proxy, list } = await serveRegistry(
      { ANKA_API_KEY_FILE: file },
      { nodeArgs: limiting({ filePollMs: 20 }) },
    );
    const next = newKey();
    writeFileSync(file, pem(next).slice(0, 500));
    await expect
      .poll(() => health(proxy))
      .toMatchObject({ ready: true, reloadError: expect.stringContaining('truncated') });
    registry.auth.forgetSessions();
    expect(await list()).toBe(200);

    registry.auth.addKey(ID, next);
    renameSync(tempFile(pem(next)), file);
    await until(() => proxy.stdout.includes('new credentials took over'));
    registry.auth.forgetSessions();
    expect(await list()).toBe(200);
    expect((await health(proxy)).reloadError).toBe(null);
  });
});

describe('the log', () => {
  test('and every other output is free of the key, the secrets and the tokens, at the most verbose level', async () => {
    const secrets = new Set(pem(KEY).split('\n').slice(1, -3));
    const registry = await startRegistry();
    registry.inject(/./, ({ headers }) => {
      for (const secret of [
        ...registry.auth.secrets.keys(),
        ...registry.auth.sessions.keys(),
        headers.authorization?.slice(7),
      ])
        secrets.add(secret);
      return 'continue';
    });
    // A server that repeats what it was sent, in replies that the proxy reports as errors.
    registry.inject(/shake/, (request, response) => request.pipe(response.writeHead(400)), 1);
    registry.inject(/status/, ({ headers, socket }) => socket.end(`NONSENSE ${headers.authorization}\r\n\r\n`), 2);
    const proxy = await serve({ ANKA_PROXY_REGISTRY_URL: registry.url, ANKA_PROXY_LOG_LEVEL: 'trace' });

    const replies = [await push(proxy.registry, 2 * MiB)];
    for (const fault of [
      answer(403),
      reset,
      ({ headers, socket }) => socket.end(`NONSENSE ${headers.authorization}`),
    ]) {
      registry.auth.forgetSessions();
      registry.inject(/odd/, fault, 1);
      replies.push(await send(`${proxy.registry}/odd`, { method: 'POST' }), await send(`${proxy.ops}/health`));
    }
    replies.push(await send(`${proxy.ops}/metrics`), await raw(proxy.registry, 'TRACE / HTTP/1.1'));
    const commands = await Promise.all(
      [['doctor'], ['doctor', '--json'], ['status'], ['install', '--user', '--dry-run']].map((args) =>
        cli(args, proxy.env),
      ),
    );
    proxy.child.kill('SIGHUP');
    await until(() => proxy.stdout.includes('reloaded'));
    proxy.child.kill();

    const everything = JSON.stringify([
      replies.map(({ text, headers }) => [text, headers]),
      commands,
      await proxy.ended,
    ]);
    secrets.delete(undefined);
    expect(secrets.size).toBeGreaterThan(30);
    expect([...secrets].filter((secret) => everything.includes(secret))).toEqual([]);
  });

  test('going to a closed pipe does not stop traffic', async () => {
    const { proxy, list } = await serveRegistry();
    proxy.child.stdout.destroy();
    await expect
      .poll(async () => `${await list()} ${(await send(`${proxy.ops}/metrics`)).text}`)
      .toMatch(/^200 .*dropped_lines_total [1-9]/s);
    expect(await list()).toBe(200);
  });

  test('going to a pipe that nobody reads stops neither traffic nor the exit', async () => {
    const fillOnSignal = `process.on('SIGUSR2', () => {
      process.stdout.write('x'.repeat(1e6));
      console.error('full');
    });`;
    const nodeArgs = [...preloading(fillOnSignal), ...limiting({ logFlushMs: 100 })];
    const { proxy, list } = await serveRegistry({}, { nodeArgs });
    proxy.child.stdout.pause();
    proxy.child.kill('SIGUSR2');
    await until(() => proxy.stderr.includes('full'));
    for (let index = 0; index < 10; index++) expect(await list()).toBe(200);
    proxy.child.kill();
    await expect.poll(() => proxy.child.exitCode).toBe(0);
  });

  test('going to a full disk does not stop traffic', async () => {
    // A Mac has no /dev/full. A limit on the size of files makes each write fail as well.
    const withoutSpace = ['-c', `ulimit -f 0; exec "$@" > ${tempFile('')} 2>&1`, 'sh', process.execPath];
    const { proxy, list } = await serveRegistry({}, { node: '/bin/sh', nodeArgs: withoutSpace });
    await expect
      .poll(async () => `${await list()} ${(await send(`${proxy.ops}/metrics`)).text}`)
      .toMatch(/^200 .*dropped_lines_total [1-9]/s);
  });
});
