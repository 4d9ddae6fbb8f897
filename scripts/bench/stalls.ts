// Transfers that never finish, for what they make the proxy hold.
import { once } from 'node:events';
import net from 'node:net';
import { json } from 'node:stream/consumers';
import { open } from '../../src/demo/sandbox/client.ts';
import type { Health } from '../../src/shared/contracts/health.ts';
import { MiB } from '../../src/shared/limits.ts';
import { type RunningProxy, waitFor } from '../lib/programs.ts';
import { GiB } from './workloads.ts';

export interface Stall {
  head: string;
  /** Written again and again, for as long as it is taken. */
  body?: Buffer;
}

const upload = (framing: string) => `PUT /stall HTTP/1.1\r\nHost: localhost\r\n${framing}\r\n\r\n`;

export const stalledPull = (path: string): Stall => ({ head: `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n` });
export const STALLED_PUSH: Stall = { head: upload(`Content-Length: ${GiB}`), body: Buffer.alloc(MiB / 4) };
export const TINY_CHUNKS: Stall = {
  head: upload('Transfer-Encoding: chunked'),
  body: Buffer.from('1\r\nx\r\n'.repeat(40_000)),
};

/** Resolves when all are running and none moves any more. Returns a function that ends them. */
export async function stall({ url, ops }: RunningProxy, count: number, { head, body }: Stall): Promise<() => void> {
  const sockets: net.Socket[] = [];
  while (sockets.length < count) {
    const socket = net.connect(Number(new URL(url).port), '127.0.0.1').pause();
    sockets.push(socket.on('error', () => {}));
    await once(socket, 'connect');
    const more = (error?: Error | null) => {
      if (body && !error) socket.write(body, more);
    };
    socket.write(head, more);
  }
  const seen: string[] = [];
  const hasSettled = async () => {
    const { activeTransfers, transfers } = (await json(await open(`${ops}/health`))) as Health;
    seen.push(String([transfers.map(({ bytes }) => bytes), sockets.map(({ bytesWritten }) => bytesWritten)]));
    return activeTransfers === count && seen.at(-1) === seen.at(-8);
  };
  await waitFor(`${count} transfers to stall`, hasSettled, 250, 120_000);
  return () => {
    for (const socket of sockets) socket.destroy();
  };
}
