import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../config/values.ts';
import { codeOf } from '../failure.ts';
import { localUrl } from '../net/addresses.ts';
import { parseObject } from '../net/envelope.ts';
import type { Health } from './health.ts';

const TIMEOUT_MS = 3000;
const POLL_MS = 100;

/** Asks the running proxy. */
export async function readHealth(ops: Address): Promise<Health> {
  const url = localUrl(ops);
  const body = await new Promise<string>((resolve, reject) => {
    get(`${url}/health`, { agent: false, signal: AbortSignal.timeout(TIMEOUT_MS) }, (reply) => resolve(text(reply))).on(
      'error',
      reject,
    );
  }).catch((error: unknown) => {
    throw new Error(`no proxy answers at ${url} (${codeOf(error)})`);
  });
  const health = parseObject(body);
  if (!Array.isArray(health?.upstreams))
    throw new Error(`what answers at ${url} is not anka-auth-proxy, or does not admit this client`);
  return health as unknown as Health;
}

/** Reads until the proxy is ready or the time is up. The last outcome, good or bad, is the result. */
export async function awaitReady(read: () => Promise<Health>, waitMs: number): Promise<Health> {
  const deadline = performance.now() + waitMs;
  while (performance.now() < deadline) {
    const health = await read().catch(() => undefined);
    if (health?.ready) return health;
    await sleep(POLL_MS);
  }
  return read();
}
