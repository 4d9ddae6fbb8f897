import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { FRESH_HEALTH, type Health } from '../shared/contracts/health.ts';
import { codeOf } from '../shared/failure.ts';
import { LIMITS, MINUTE } from '../shared/limits.ts';
import { localUrl } from '../shared/net/addresses.ts';
import { parseObject } from '../shared/net/envelope.ts';
import { Problem } from '../shared/problem.ts';
import type { Address } from '../shared/settings/values.ts';

/** A check of each upstream, and a handshake after it, end well within this. */
const FRESH_HEALTH_MS = MINUTE;

function askOps(ops: Address, path: string, timeoutMs = LIMITS.healthMs): Promise<string> {
  const options = { agent: false, signal: AbortSignal.timeout(timeoutMs) };
  return new Promise<string>((resolve, reject) => {
    get(localUrl(ops) + path, options, (reply) => resolve(text(reply))).on('error', reject);
  }).catch((error: unknown) => {
    throw new Problem('no-answer', `no proxy answers at ${localUrl(ops)} (${codeOf(error)})`);
  });
}

/** Asks the running proxy, at the first of these addresses where it answers. Otherwise throws the first one's error. */
export async function readHealth(...addresses: [Address, ...Address[]]): Promise<Health> {
  const errors: unknown[] = [];
  for (const ops of addresses) {
    try {
      return await readHealthAt(ops);
    } catch (error) {
      errors.push(error);
    }
  }
  throw errors[0];
}

/** With `isFresh`, the proxy checks its upstreams first. */
export async function readHealthAt(ops: Address, { tries = 1, isFresh = false } = {}): Promise<Health> {
  const ask = () => (isFresh ? askOps(ops, FRESH_HEALTH, FRESH_HEALTH_MS) : askOps(ops, '/health'));
  let answer = ask();
  for (let count = 1; count < tries; count++) answer = answer.catch(ask);
  const body = await answer;
  const health = parseObject(body);
  if (!Array.isArray(health?.upstreams))
    throw new Problem(
      'not-the-proxy',
      `what answers at ${localUrl(ops)} is not anka-auth-proxy, or does not admit this client`,
    );
  return health as unknown as Health;
}

/** Reads until the proxy is ready or the time is up. The last outcome, good or bad, is the result. */
export async function awaitReady(read: () => Promise<Health>, waitMs: number): Promise<Health> {
  const deadline = performance.now() + waitMs;
  while (performance.now() < deadline) {
    const health = await read().catch(() => undefined);
    if (health?.ready) return health;
    await sleep(LIMITS.pollMs);
  }
  return read();
}
