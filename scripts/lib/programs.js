// Starts other programs for the benchmark, the soak and the nginx test. All listen on loopback only.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from '../../src/sandbox/client.ts';
import { freePort } from './ports.js';

export const BIN = join(import.meta.dirname, '../../dist/anka-auth-proxy.js');

export function which(name) {
  return [...process.env.PATH.split(':'), '/usr/sbin']
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

export async function waitFor(what, condition, pauseMs = 10) {
  for (const deadline = performance.now() + 20_000; !(await condition()); await sleep(pauseMs)) {
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
  }
}

function accepts(port) {
  const socket = net.connect(port, '127.0.0.1');
  return once(socket, 'connect').then(
    () => Boolean(socket.destroy()),
    () => false,
  );
}

/** A field of /proc/PID/status, in MiB. Linux only. */
export function memoryOf(pid, field) {
  return Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}

/** A temporary folder, and the programs that were started in it. `close` removes both. */
export class Workshop {
  folder = mkdtempSync(join(tmpdir(), 'anka-workshop-'));
  #children = new Set();
  #files = 0;

  file(contents, suffix = '') {
    const path = join(this.folder, `${++this.#files}${suffix}`);
    writeFileSync(path, contents, { mode: 0o600 });
    return path;
  }

  /** With an empty environment, so that nothing of the caller's changes the result. */
  spawn(command, args, { env = {}, stdio = ['ignore', 'ignore', 'inherit'] } = {}) {
    const child = spawn(command, args, { env, stdio, cwd: this.folder });
    this.#children.add(child.once('exit', () => this.#children.delete(child)));
    return child;
  }

  async server(port, ...spawnArguments) {
    const child = this.spawn(...spawnArguments);
    await waitFor(`${spawnArguments[0]} to listen`, () => accepts(port));
    return { child, url: `http://127.0.0.1:${port}` };
  }

  /** One process. `http` is the body of the http block. */
  nginx(port, http) {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (name) => `${name}_temp_path ${this.folder}/${name};`,
    );
    const config = `daemon off; master_process off; pid ${this.file('')}; error_log stderr emerg;
      events { worker_connections 4096; }
      http { access_log off; client_max_body_size 0; keepalive_requests 100000000; ${paths.join(' ')} ${http} }`;
    return this.server(port, which('nginx'), ['-e', 'stderr', '-c', this.file(config)]);
  }

  /** nginx as the load balancer that ends TLS in front of a registry. Returns its URL. */
  async tlsFront(upstreamUrl, { cert, key }, requestBuffering) {
    const port = await freePort();
    await this.nginx(
      port,
      `server { listen 127.0.0.1:${port} ssl; ssl_certificate ${this.file(cert)}; ssl_certificate_key ${this.file(key)};
        location / { proxy_pass ${upstreamUrl}; proxy_http_version 1.1; proxy_request_buffering ${requestBuffering}; } }`,
    );
    return `https://127.0.0.1:${port}`;
  }

  /** The built command, ready. */
  async proxy(settings, { nodeArgs = [], stdio } = {}) {
    const [url, queue, ops] = [await freePort(), await freePort(), await freePort()].map(
      (port) => `http://127.0.0.1:${port}`,
    );
    const port = (address) => new URL(address).port;
    const env = {
      ANKA_PROXY_REGISTRY_LISTEN: port(url),
      ANKA_PROXY_QUEUE_LISTEN: port(queue),
      ANKA_PROXY_OPS_LISTEN: port(ops),
      HOME: this.folder,
      ...settings,
    };
    const startedAt = performance.now();
    const child = this.spawn(process.execPath, [...nodeArgs, BIN, 'serve', '--config', this.file('')], { env, stdio });
    const isReady = () =>
      open(`${ops}/readyz`, { agent: false }).then(
        (reply) => reply.resume().statusCode === 200,
        () => false,
      );
    // A bare connect first: it takes less CPU from the starting proxy than a failing request does.
    await waitFor('the proxy to be ready', async () => (await accepts(port(ops))) && isReady(), 4);
    return { child, url, queue, ops, startMs: performance.now() - startedAt };
  }

  async stop(child) {
    if (this.#children.has(child) && child.kill('SIGKILL')) await once(child, 'exit');
  }

  async close() {
    await Promise.all([...this.#children].map((child) => this.stop(child)));
    rmSync(this.folder, { recursive: true, force: true });
  }
}
