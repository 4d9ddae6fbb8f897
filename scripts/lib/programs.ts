// Starts other programs for the benchmark, the soak and the nginx test. All listen on loopback only.
import { type ChildProcess, execFileSync, type StdioOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildSync } from 'esbuild';
import { open } from '../../src/demo/sandbox/client.ts';
import { accepts } from '../../src/shared/net/addresses.ts';
import type { Identity } from './certificates.ts';
import { freePort } from './ports.ts';

export const BIN = join(import.meta.dirname, '../../dist/anka-auth-proxy.js');

const host = '127.0.0.1';
const urlOf = (port: number) => `http://${host}:${port}`;

export interface Launch {
  env?: Record<string, string>;
  stdio?: StdioOptions;
}

export interface ProxyLaunch {
  bin?: string;
  node?: string;
  nodeArgs?: string[];
  stdio?: StdioOptions;
}

export interface Running {
  child: ChildProcess;
  url: string;
}

export interface RunningProxy extends Running {
  queue: string;
  ops: string;
  startMs: number;
}

export function which(name: string): string | undefined {
  return [...(process.env.PATH ?? '').split(':'), '/usr/sbin']
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}

export async function waitFor(what: string, condition: () => unknown, pauseMs = 10, mostMs = 20_000): Promise<void> {
  const deadline = performance.now() + mostMs;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(pauseMs);
  }
}

/** Resolves once the process has gone, and so can no longer write into a folder that is about to be removed. */
export async function endProcess(child: ChildProcess, signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
  const wasRunning = child.kill(signal);
  if (wasRunning) await once(child, 'exit');
}

export const versionOf = (node: string): string => execFileSync(node, ['--version'], { encoding: 'utf8' }).trim();

/** A field of /proc/PID/status, in MiB. Linux only. */
export function memoryOf(pid: number | undefined, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const kibibytes = new RegExp(`${field}:\\s+(\\d+)`).exec(status)?.[1];
  return Number(kibibytes) / 1024;
}

/** A temporary folder, and the programs that were started in it. `close` removes both. */
export class Workshop {
  readonly folder = mkdtempSync(join(tmpdir(), 'anka-workshop-'));
  readonly #children = new Set<ChildProcess>();
  #files = 0;

  file(contents: string | Buffer, suffix = ''): string {
    const path = join(this.folder, `${++this.#files}${suffix}`);
    writeFileSync(path, contents, { mode: 0o600 });
    return path;
  }

  /** A TypeScript program, as one file that any Node runs. */
  script(path: string): string {
    const { outputFiles } = buildSync({ entryPoints: [path], bundle: true, platform: 'node', write: false });
    return this.file(outputFiles[0]?.text ?? '', '.cjs');
  }

  /** The program gets an empty environment, so that the caller's cannot change the result. */
  spawn(
    command: string,
    args: string[],
    { env = {}, stdio = ['ignore', 'ignore', 'inherit'] }: Launch = {},
  ): ChildProcess {
    const child = spawn(command, args, { env, stdio, cwd: this.folder });
    this.#children.add(child);
    child.once('exit', () => this.#children.delete(child));
    return child;
  }

  async server(port: number, ...spawnArguments: Parameters<Workshop['spawn']>): Promise<Running> {
    const child = this.spawn(...spawnArguments);
    await waitFor(`${spawnArguments[0]} to listen`, () => accepts({ host, port }));
    return { child, url: urlOf(port) };
  }

  /** Runs nginx as a single process. `http` is the body of its http block. */
  nginx(port: number, http: string): Promise<Running> {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (name) => `${name}_temp_path ${this.folder}/${name};`,
    );
    const config = `daemon off; master_process off; pid ${this.file('')}; error_log stderr emerg;
      events { worker_connections 4096; }
      http { access_log off; client_max_body_size 0; keepalive_requests 100000000; ${paths.join(' ')} ${http} }`;
    return this.server(port, which('nginx') ?? 'nginx', ['-e', 'stderr', '-c', this.file(config)]);
  }

  /** nginx as the load balancer that ends TLS in front of a registry. Returns its URL. */
  async tlsFront(upstreamUrl: string, { cert, key }: Identity, requestBuffering: 'on' | 'off'): Promise<string> {
    const port = await freePort();
    await this.nginx(
      port,
      `server { listen 127.0.0.1:${port} ssl; ssl_certificate ${this.file(cert)}; ssl_certificate_key ${this.file(key)};
        location / { proxy_pass ${upstreamUrl}; proxy_http_version 1.1; proxy_request_buffering ${requestBuffering}; } }`,
    );
    return `https://127.0.0.1:${port}`;
  }

  /** Starts the built command, and waits until it is ready. */
  async proxy(settings: Record<string, string>, how: ProxyLaunch = {}): Promise<RunningProxy> {
    const { node = process.execPath, nodeArgs = [], stdio, bin = BIN } = how;
    const ports = { registry: await freePort(), queue: await freePort(), ops: await freePort() };
    const ops = urlOf(ports.ops);
    const env = {
      ANKA_PROXY_REGISTRY_LISTEN: String(ports.registry),
      ANKA_PROXY_QUEUE_LISTEN: String(ports.queue),
      ANKA_PROXY_OPS_LISTEN: String(ports.ops),
      HOME: this.folder,
      ...settings,
    };
    const startedAt = performance.now();
    const child = this.spawn(node, [...nodeArgs, bin, 'serve', '--config', this.file('')], { env, stdio });
    const isReady = () =>
      open(`${ops}/readyz`, { agent: false }).then(
        (reply) => reply.resume().statusCode === 200,
        () => false,
      );
    // A bare connect first: it takes less CPU from the starting proxy than a failing request does.
    await waitFor('the proxy to be ready', async () => (await accepts({ host, port: ports.ops })) && isReady(), 4);
    return {
      child,
      url: urlOf(ports.registry),
      queue: urlOf(ports.queue),
      ops,
      startMs: performance.now() - startedAt,
    };
  }

  async close(): Promise<void> {
    await Promise.all([...this.#children].map((child) => endProcess(child)));
    rmSync(this.folder, { recursive: true, force: true });
  }
}
