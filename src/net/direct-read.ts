// The fast path for pulls. `node:http` allocates and copies every 64 KiB of a body. Once it has parsed the head of a
// large fixed-length reply, the rest is only a count of bytes, so it can go from the socket into a few reused slabs.
import type { IncomingMessage } from 'node:http';
import type { OnReadOpts, Socket } from 'node:net';
import { KiB, MiB } from '../limits.ts';

/** The parser never sees the end of the body, so the connection is lost. Below this size that costs too much. */
export const DIRECT_READ_MIN_BYTES = 8 * MiB;
const SLAB_BYTES = 512 * KiB;

export interface Sink {
  /** Bytes taken so far. */
  readonly bytes: number;
  /** Chunks are written in order; `written` says that this one is no longer needed. False asks for a pause. */
  write(chunk: Buffer, written?: () => void): boolean;
  onceDrained(resume: () => void): void;
}

interface Diversion {
  canStart(): boolean;
  nextBuffer(): Buffer;
  take(chunk: Buffer): boolean;
}

const diversions = new WeakMap<Socket, Diversion>();

// Shared by all sockets, because each read is copied out before the next one can happen.
const scratch = Buffer.allocUnsafeSlow(64 * KiB);

/** Opens a socket that reads like any other until `readDirect` diverts it. */
export function divertible<S extends Socket>(open: (onread: OnReadOpts) => S): S {
  let socket: S | undefined;
  let active: Diversion | undefined;
  socket = open({
    // Node asks for the next buffer after each read.
    buffer() {
      const wanted = socket && diversions.get(socket);
      if (!active && wanted?.canStart()) active = wanted;
      return active?.nextBuffer() ?? scratch;
    },
    callback(length, buffer) {
      const chunk = (buffer as Buffer).subarray(0, length);
      return active ? active.take(chunk) : (socket as S).push(Buffer.from(chunk));
    },
  });
  return socket;
}

/**
 * Takes over from the caller, who must already be passing `reply`'s own chunks to `sink`. Resolves when `sink` has
 * `length` more bytes than now. A broken connection is still reported by `reply`.
 */
export function readDirect(reply: IncomingMessage, length: number, sink: Sink): Promise<void> {
  const { socket } = reply;
  const end = sink.bytes + length;
  const spare: Buffer[] = [];
  let slab: Buffer = Buffer.allocUnsafeSlow(SLAB_BYTES);
  let used = 0;

  return new Promise((resolve) => {
    diversions.set(socket, {
      // Bytes that still wait for the parser or in the reply must not be overtaken.
      canStart: () => !reply.complete && socket.readableLength === 0 && reply.readableLength === 0,
      nextBuffer: () => slab.subarray(used),
      take(chunk) {
        if (reply.destroyed) return false;
        let recycle: (() => void) | undefined;
        used += chunk.length;
        if (used === SLAB_BYTES) {
          // Writes finish in order, so when a slab's last chunk is written, all of it is.
          const full = slab;
          recycle = () => spare.push(full);
          // TLS keeps delivering what it has decrypted after a pause, so there must always be a free slab.
          slab = spare.pop() ?? Buffer.allocUnsafeSlow(SLAB_BYTES);
          used = 0;
        }
        const hasRoom = sink.write(chunk.subarray(0, end - sink.bytes), recycle);
        if (sink.bytes === end) {
          resolve();
          reply.destroy();
        } else if (!hasRoom) {
          sink.onceDrained(() => socket.resume());
        }
        return hasRoom;
      },
    });
  });
}
