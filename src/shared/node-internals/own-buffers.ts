import type { OnReadOpts, Socket } from 'node:net';

type Internals = Record<symbol, unknown> & { _handle: { useUserBuffer(buffer: Uint8Array): void } };

/**
 * Gives an accepted socket the `onread` option, which Node offers only for dialled ones. Without it, each read allocates
 * 64 KiB, and a paused socket reads ahead. Call it before the first read. It throws if Node has renamed the three fields.
 */
export function readIntoOwnBuffers(socket: Socket, { buffer, callback }: OnReadOpts): Socket {
  const internals = socket as unknown as Internals;
  const symbols = Object.getOwnPropertySymbols(socket);
  function set(name: string, value: unknown): void {
    const symbol = symbols.find(({ description }) => description === name);
    if (!symbol) throw new Error(`the sockets of Node ${process.version} have no ${name}`);
    internals[symbol] = value;
  }
  const nextBuffer = typeof buffer === 'function' ? buffer : () => buffer;
  const first = nextBuffer();
  set('kBuffer', first);
  set('kBufferGen', nextBuffer);
  set('kBufferCb', callback);
  internals._handle.useUserBuffer(first);
  return socket;
}
