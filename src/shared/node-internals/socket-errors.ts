import type { Socket } from 'node:net';
import type { Done } from './parser-stream.ts';

/**
 * A server that refuses an upload answers and closes, and our next write fails. Node would then destroy the socket at
 * once, with the answer unread. Delaying the write's error leaves time to read that answer. If Node stops calling
 * `_write` and `_writev`, a refused push ends in 502 instead of the server's own status.
 */
export function delayWriteErrors(socket: Socket, ms: number): void {
  function withDelayedError(done: Done): Done {
    return (error) => {
      if (error) setTimeout(done, ms, error).unref();
      else done();
    };
  }
  const { _write: write, _writev: writev } = socket;
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, withDelayedError(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, withDelayedError(done));
}

/**
 * Node 20 reports a reset that came during a pause as a clean end. But after a reset the kernel knows no peer. This asks
 * the kernel, because `remoteAddress` is remembered. If Node drops `_handle`, every body that has no length looks cut.
 */
export function wasReset(socket: Socket): boolean {
  const { _handle } = socket as { _handle?: { getpeername?(address: object): number } };
  return _handle?.getpeername?.({}) !== 0;
}
