// What `demo` shows. Each step checks its own result, and throws if it is not the expected one.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Sidecar } from '../daemon/sidecar.ts';
import { MiB } from '../shared/limits.ts';
import { formatBytes } from '../shared/units.ts';
import { call, noise, open, sha256 } from './sandbox/client.ts';
import type { SandboxController } from './sandbox/controller.ts';
import { cutAfter, stallAfter } from './sandbox/interruptions.ts';
import type { SandboxRegistry } from './sandbox/registry.ts';

const DOWNLOAD = /^GET .*\/layers\//;
const LAYER_SIZES = [192 * MiB, 64 * MiB];
const TEMPLATE_BYTES = LAYER_SIZES.reduce((sum, size) => sum + size);

export interface Stage {
  registry: SandboxRegistry;
  controller: SandboxController;
  sidecar: Sidecar;
}

export type Progress = (done: number, total: number) => void;

/** It returns what it has seen. */
type Step = [title: string, run: () => Promise<string>];

export function tour({ registry, controller, sidecar }: Stage, progress: Progress): Step[] {
  const proxy = `${sidecar.urls.registry}/registry`;
  const queue = sidecar.urls.queue;
  const pushed: string[] = [];
  const pulled: string[] = [];
  let moved = 0;

  async function* counted(chunks: Iterable<Buffer> | AsyncIterable<Buffer>) {
    for await (const chunk of chunks) {
      moved += chunk.length;
      progress(moved, TEMPLATE_BYTES);
      yield chunk;
    }
  }

  async function expectStatus(status: number, ...request: Parameters<typeof call>) {
    const reply = await call(...request);
    assert.equal(reply.status, status, `${request[0]} gave ${reply.status} ${reply.message}`);
    return reply;
  }

  async function expectRefusal(status: number, ...request: Parameters<typeof call>): Promise<string> {
    return `${status} ${(await expectStatus(status, ...request)).message}`;
  }

  async function push(): Promise<string> {
    for (const size of LAYER_SIZES) pushed.push(await sha256(noise(`demo ${size}`, size)));
    const missing = await expectStatus(200, `${proxy}/sandbox/missing`, 'POST', { layers: pushed });
    assert.deepEqual(missing.body, pushed);
    const uploads = LAYER_SIZES.map(async (size, index) => {
      const body = counted(noise(`demo ${size}`, size));
      const headers = { 'Content-Length': size };
      const reply = await open(`${proxy}/sandbox/layers/${pushed[index]}`, { method: 'PUT', headers, body });
      assert.equal(reply.resume().statusCode, 200, `a layer's upload gave ${reply.statusCode}`);
    });
    await Promise.all(uploads);
    await expectStatus(200, `${proxy}/sandbox/templates/demo`, 'PUT', { tag: 'v1', layers: pushed });
    return `${formatBytes(moved)} in ${pushed.length} layers`;
  }

  async function outliveSession(): Promise<string> {
    await expectStatus(200, `${proxy}/vm`);
    const { authorization } = registry.requests.findLast(({ url }) => url === '/registry/vm')?.headers ?? {};
    await sleep(registry.auth.sessionTtlMs);
    const stale = await open(`${registry.url}/registry/vm`, { headers: { authorization } });
    assert.equal(stale.resume().statusCode, 401, 'the old session is still alive');
    await expectStatus(200, `${proxy}/vm`);
    return 'the old token gets 401; the proxy has renewed, and gets 200';
  }

  async function pull(): Promise<string> {
    moved = 0;
    const restartMidway = stallAfter(100 * MiB, () => registry.restart());
    registry.inject(DOWNLOAD, restartMidway, 1);
    const { body } = await expectStatus(200, `${proxy}/sandbox/templates/demo`);
    for (const layer of (body as { layers: string[] }).layers)
      pulled.push(await sha256(counted(await open(`${proxy}/sandbox/layers/${layer}`))));
    const range = registry.requests.find(({ headers }) => headers['if-range'])?.headers.range;
    assert.ok(range, 'the download was not resumed');
    return `${formatBytes(moved)}; the proxy resumed with "Range: ${range}"`;
  }

  async function pullWithoutRanges(): Promise<string> {
    const name = pushed.at(-1);
    const cutAt = 40 * MiB;
    registry.layers.style = 'chunked';
    registry.inject(DOWNLOAD, cutAfter(cutAt), 1);
    registry.requests.length = 0;
    assert.equal(await sha256(await open(`${proxy}/sandbox/layers/${name}`)), name);
    // With `--keep`, the user goes on with this registry.
    registry.layers.style = 'ranges';
    const asked = registry.requests.filter(({ url }) => url?.includes('/layers/'));
    const ranges = asked.map(({ headers }) => headers.range);
    assert.deepEqual(ranges, [undefined, undefined]);
    return `cut after ${formatBytes(cutAt)}; the proxy read it again, found those bytes the same by their checksum, and went on`;
  }

  async function compare(): Promise<string> {
    assert.deepEqual(pulled, pushed);
    return `pushed and pulled are equal: ${pulled.map((hash) => hash.slice(0, 12)).join(', ')}`;
  }

  async function runTask(): Promise<string> {
    const poll = expectStatus(200, `${queue}/queue/v1/cmd/task`);
    const task = controller.enqueue();
    assert.deepEqual((await poll).body, task);
    await expectStatus(200, `${queue}/queue/v1/controller/task`, 'POST', task);
    assert.deepEqual(controller.reports, [task]);
    return `task ${task.id.slice(0, 8)} reserved once and reported once`;
  }

  return [
    ['Ask the registry directly', () => expectRefusal(401, `${registry.url}/registry/vm`)],
    ['Push a template through the proxy', push],
    ['Let the session expire', outliveSession],
    ['Pull it, with a registry restart midway', pull],
    ['Compare the SHA-256 hashes', compare],
    ['Pull a layer that has no ETag, no length and no ranges, and is cut', pullWithoutRanges],
    ['Poll the queue and report a task', runTask],
    ['Try to start a VM through the queue port', () => expectRefusal(403, `${queue}/api/v1/vm`, 'POST', {})],
  ];
}
