// Small replies of many sizes, cut into chunks and packets in many ways.
import { setTimeout as sleep } from 'node:timers/promises';
import { noise } from '../../src/demo/sandbox/client.ts';
import { KiB } from '../../src/shared/limits.ts';
import type { Fault } from '../lib/faults.ts';
import { below, pick, type Random } from './random.ts';

const LARGEST = 300 * KiB;
/** A TLS record, two of them, and one read of a socket. */
const EDGES = [16 * KiB, 32 * KiB, 64 * KiB];

export interface SmallReply {
  status: number;
  type: string;
  body: Buffer;
  hasLength: boolean;
  /** The body, in the parts in which it is written. */
  parts: Buffer[];
  isWrittenAtOnce: boolean;
}

export function planSmallReply(random: Random): SmallReply {
  const bytes = Buffer.concat([...noise(String(random()), drawSize(random))]);
  const kind = pick(random, [
    ['file', 2],
    ['success', 3],
    ['error', 1],
  ]);
  const body = kind === 'file' ? bytes : envelope(kind === 'success' ? 'OK' : 'FAIL', bytes);
  return {
    status: kind === 'error' ? 400 : 200,
    type: kind === 'file' ? 'application/octet-stream' : 'application/json',
    body,
    hasLength: random() < 0.5,
    parts: cut(body, below(random, 5), random),
    isWrittenAtOnce: random() < 0.7,
  };
}

export function describe({ status, type, hasLength, parts, isWrittenAtOnce }: SmallReply): string {
  const sizes = parts.map(({ length }) => length).join('+');
  const framing = hasLength ? 'with a length' : 'chunked';
  return `${status} ${type}, ${sizes} bytes, ${framing}, written ${isWrittenAtOnce ? 'at once' : 'with pauses'}`;
}

/** Gives every attempt at a request the same reply. */
export function* answering(reply: SmallReply): Generator<Fault> {
  const length = reply.hasLength ? { 'Content-Length': reply.body.length } : {};
  const send: Fault = async (_request, response) => {
    response.writeHead(reply.status, { 'Content-Type': reply.type, ...length });
    for (const part of reply.parts) {
      response.write(part);
      // Node gathers the writes of one turn into one packet.
      if (!reply.isWrittenAtOnce) await sleep(1);
    }
    response.end();
  };
  for (;;) yield send;
}

/** Every order of magnitude is as likely as another, and a fifth lie near the sizes at which Node cuts a stream. */
function drawSize(random: Random): number {
  if (random() >= 0.2) return Math.floor(LARGEST ** random()) - 1;
  const edge = EDGES[below(random, EDGES.length)] ?? 0;
  return edge - 300 + below(random, 600);
}

function envelope(status: string, bytes: Buffer): Buffer {
  const body = bytes.toString('hex').slice(0, bytes.length);
  return Buffer.from(JSON.stringify({ status, message: '', body }));
}

function cut(body: Buffer, cuts: number, random: Random): Buffer[] {
  const places = Array.from({ length: cuts }, () => below(random, body.length)).sort((a, b) => a - b);
  return [0, ...places].map((start, index) => body.subarray(start, places[index]));
}
