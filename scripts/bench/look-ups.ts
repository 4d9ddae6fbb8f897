// What a caller pays for having its account looked up.
import assert from 'node:assert/strict';
import { text } from 'node:stream/consumers';
import { open } from '../../src/demo/sandbox/client.ts';
import { type Payload, SHAPES, type Target, transfer } from './workloads.ts';

export interface LookUps {
  oneMs: number;
  crowdMs: number;
  /** GB/s of a pull, while another client keeps opening connections. */
  speed: number;
}

export const CROWD = 200;

async function timeConnections({ url }: Target, count: number): Promise<number> {
  const startedAt = performance.now();
  const ask = async () => {
    const reply = await open(`${url}/small`, { agent: false });
    assert.equal(reply.statusCode, 200, await text(reply));
  };
  await Promise.all(Array.from({ length: count }, ask));
  return performance.now() - startedAt;
}

export async function measureLookUps(target: Target, payload: Payload): Promise<LookUps> {
  const oneMs = await timeConnections(target, 1);
  const crowdMs = await timeConnections(target, CROWD);
  const callers: Promise<number>[] = [];
  const timer = setInterval(() => callers.push(timeConnections(target, 1)), 250);
  const { speed = Number.NaN } = await transfer(target, SHAPES.pull, payload).finally(() => clearInterval(timer));
  await Promise.all(callers);
  return { oneMs, crowdMs, speed };
}
