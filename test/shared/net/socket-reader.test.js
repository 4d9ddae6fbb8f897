import { once } from 'node:events';
import net from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { KiB } from '../../../src/shared/limits.ts';
import { SocketReader } from '../../../src/shared/net/socket-reader.ts';

test('sockets that share a buffer keep to the size that is asked for, and each gets its own bytes', async () => {
  const sent = [...'abcd'].map((letter) => Buffer.alloc(256 * KiB, letter));
  const server = net
    .createServer((socket) => socket.once('data', (index) => socket.end(sent[index])))
    .listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const received = sent.map(async (_, index) => {
    const chunks = [];
    const consumer = { take: (chunk) => chunks.push(Buffer.from(chunk)), wantsMore: () => true, readSize: () => KiB };
    const dial = (onread) => net.connect({ port: server.address().port, host: '127.0.0.1', onread });
    const { socket } = new SocketReader(dial, consumer);
    socket.write(String(index));
    await once(socket, 'end');
    return chunks;
  });
  for (const [index, chunks] of (await Promise.all(received)).entries()) {
    expect(Buffer.concat(chunks).equals(sent[index])).toBe(true);
    expect(Math.max(...chunks.slice(1).map(({ length }) => length))).toBe(KiB);
  }
});
