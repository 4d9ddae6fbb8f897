// Memory that a socket has been given belongs to that socket.
import { expect, test } from 'vitest';
import { BufferPool } from '../../../src/daemon/bodies/buffer-pool.ts';
import { Pump } from '../../../src/daemon/bodies/pump.ts';
import { KiB, MiB } from '../../../src/shared/limits.ts';

test.each([
  ['its body is closed', (pump) => pump.close()],
  [
    'its body has been sent to another target',
    (pump) => {
      pump.sendTo({ write: (_, done) => done(), end() {} });
      pump.close();
    },
  ],
])('memory that a socket is still writing from is not reused when %s', (_, abandon) => {
  const pool = new BufferPool(24 * MiB);
  const options = { length: 64 * KiB, keepBytes: MiB, onProgress() {}, onBackedUp() {} };
  const unfinished = [];
  const pump = new Pump(pool, options);
  pump.sendTo({ write: (bytes) => unfinished.push(bytes) });
  pump.put(Buffer.alloc(64 * KiB, 'a'));
  abandon(pump);
  new Pump(pool, options).put(Buffer.alloc(64 * KiB, 'b'));
  expect(Buffer.concat(unfinished).equals(Buffer.alloc(64 * KiB, 'a'))).toBe(true);
});
