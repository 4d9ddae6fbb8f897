// A program that crowds the proxy's listeners as an unprivileged account. Only root can start it.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import net, { type Socket } from 'node:net';
import { KiB, LIMITS, MiB } from '../../src/shared/limits.ts';
import type { ListenerName } from '../../src/shared/settings/settings.ts';

/** Each limit is tried at this many times its size. */
const EXCESS = 10;
const RECONNECT_MS = 1000;

const head = (line: string, headers = '') => `${line} HTTP/1.1\r\nHost: localhost\r\n${headers}`;
const PATHS = { registry: '/registry/vm', queue: '/no', ops: '/metrics' };

interface Flood {
  /** Sent once on each connection. */
  start?(listener: ListenerName): string;
  /** Sent again and again. */
  repeat?(listener: ListenerName): string;
  reads?: boolean;
  /** Each connection is closed as soon as it has sent its start, and is made again at once. */
  churns?: boolean;
}

const pipeline = (listener: ListenerName) => `${head(`GET ${PATHS[listener]}`)}\r\n`.repeat(1100);

export const FLOODS = {
  'idle connections': {},
  'pipelined requests, never read': { repeat: pipeline },
  'pipelined requests, read': { repeat: pipeline, reads: true },
  'unfinished heads of 63 KiB': { start: () => head('GET /', `X: ${'x'.repeat(63 * KiB)}`) },
  'heads of 30,000 lines': { start: () => head('GET /', 'ab:\r\n'.repeat(30_000)) },
  'heads of 640 KiB': { start: () => head('GET /', `X:${' '.repeat(EXCESS * LIMITS.headerBytes)}`) },
  'bodies of 1-byte chunks': {
    start: () => head('GET /livez', 'Transfer-Encoding: chunked\r\n\r\n'),
    repeat: () => '1\r\nx\r\n'.repeat(10_000),
  },
  'endless bodies': {
    start: () => head('PUT /odd', `Content-Length: ${MiB * MiB}\r\n\r\n`),
    repeat: () => 'x'.repeat(64 * KiB),
  },
  'downloads, never read': { start: () => `${head('GET /large')}\r\n` },
  'downloads, read': { repeat: () => `${head('GET /large')}\r\n`, reads: true },
  'connecting in a tight loop': { start: () => `${head('GET /livez')}\r\n`, churns: true },
} satisfies Record<string, Flood>;

export type FloodName = keyof typeof FLOODS;
export const HOLDING_FLOODS = (Object.keys(FLOODS) as FloodName[]).filter((name) => !('churns' in FLOODS[name]));

type Urls = Partial<Record<ListenerName, string>>;

/** Resolves when every connection has been made. Several kinds share the connections. */
export async function startFlood(uid: number, kinds: FloodName[], urls: Urls): Promise<ChildProcess> {
  const child = fork(import.meta.filename, [JSON.stringify({ uid, kinds, urls })], { execArgv: ['--import', 'tsx'] });
  await once(child, 'message');
  return child;
}

function connect(url: URL, start: Buffer, repeat: Buffer, kind: Flood): Socket {
  const socket = net.connect({ host: url.hostname, port: Number(url.port) });
  const sendMore = (error?: Error | null) => {
    if (!error && repeat.length > 0) socket.write(repeat, (error) => setImmediate(sendMore, error));
  };
  socket.write(start, kind.churns ? () => socket.destroy() : sendMore);
  if (kind.reads) socket.resume();
  socket.on('error', () => {});
  socket.on('close', () => setTimeout(connect, kind.churns ? 0 : RECONNECT_MS, url, start, repeat, kind));
  return socket;
}

async function flood({ uid, kinds, urls }: { uid: number; kinds: FloodName[]; urls: Urls }): Promise<void> {
  process.setuid?.(uid);
  process.on('disconnect', () => process.exit());
  const sockets: Socket[] = [];
  for (const [listener, url] of Object.entries(urls) as [ListenerName, string][]) {
    for (const kind of kinds) {
      const { start, repeat }: Flood = FLOODS[kind];
      const count = (EXCESS * LIMITS.connectionShares[listener]) / kinds.length;
      const again = Buffer.from(repeat?.(listener) ?? '');
      const opening = Buffer.from(`${start?.(listener) ?? ''}${again}`);
      for (let index = 0; index < count; index++) {
        // If all went on sending, they would use up the kernel's memory for sockets, and nothing on the machine would move.
        const goesOn = index < count / EXCESS;
        sockets.push(connect(new URL(url), opening, goesOn ? again : Buffer.alloc(0), FLOODS[kind]));
      }
    }
  }
  await Promise.allSettled(sockets.map((socket) => once(socket, 'connect')));
  process.send?.('flooding');
}

if (process.argv[1] === import.meta.filename) await flood(JSON.parse(process.argv[2] ?? ''));
