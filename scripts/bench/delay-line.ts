// A long link. It takes each packet from the TUN device on descriptor 3, holds it, and hands it back with its two
// addresses swapped, which leaves the checksums right. Usage: delay-line.ts ROUND_TRIP_MS BITS_PER_SECOND LOSS
import { readSync, writeSync } from 'node:fs';
import { seededRandom } from '../lib/fake-clock.ts';

const TUN = 3;
const MTU = 9000;
/** Acknowledgements and requests go the other way, where the link is idle. */
const DATA_BYTES = 1000;
const NAP_MS = 0.5;

const [roundTripMs = 0, bitsPerSecond = 0, loss = 0] = process.argv.slice(2).map(Number);
const random = seededRandom(1);
const nap = new Int32Array(new SharedArrayBuffer(4));
const spare: Buffer[] = [];
const queues: Record<'data' | 'other', { dueAt: number; buffer: Buffer; length: number }[]> = { data: [], other: [] };
let busyUntil = 0;

// Reading an empty device throws, thousands of times a second.
Error.stackTraceLimit = 0;

/** Returns false if no packet was waiting. */
function take(): boolean {
  const buffer = spare.pop() ?? Buffer.allocUnsafeSlow(MTU);
  let length = 0;
  try {
    length = readSync(TUN, buffer);
  } catch {
    // Nothing is waiting.
  }
  const now = performance.now();
  const isData = length > DATA_BYTES;
  // The bottleneck's buffer holds one round trip of data.
  const isDropped = isData && (random() < loss || busyUntil - now > roundTripMs);
  const isIpv4 = buffer.readUInt8(0) >> 4 === 4;
  if (length === 0 || isDropped || !isIpv4) {
    spare.push(buffer);
    return length > 0;
  }

  const source = buffer.readUInt32BE(12);
  buffer.copyWithin(12, 16, 20).writeUInt32BE(source, 16);
  if (isData) busyUntil = Math.max(busyUntil, now) + (length * 8 * 1000) / bitsPerSecond;
  queues[isData ? 'data' : 'other'].push({ dueAt: (isData ? busyUntil : now) + roundTripMs / 2, buffer, length });
  return true;
}

// It ends with the process that started it.
const parent = process.ppid;
while (process.ppid === parent) {
  Atomics.wait(nap, 0, 0, NAP_MS);
  while (take());
  for (const queue of Object.values(queues)) {
    const later = queue.findIndex(({ dueAt }) => dueAt > performance.now());
    for (const { buffer, length } of queue.splice(0, later < 0 ? queue.length : later)) {
      writeSync(TUN, buffer, 0, length);
      spare.push(buffer);
    }
  }
}
