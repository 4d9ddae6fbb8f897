import { generateKeyPairSync } from 'node:crypto';
import type { Key } from '../../src/shared/auth/private-key.ts';
import type { FakeClock } from '../lib/fake-clock.ts';

const LATENCY_MS = 500;

/** The secret store that the fleet shares, in the place of each node's key command. It notes when each run begins. */
export class Store {
  readonly identity = 'store';
  readonly runTimes: number[] = [];
  readonly #key = { id: 'fleet', privateKey: generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey };
  readonly #clock: FakeClock;

  constructor(clock: FakeClock) {
    this.#clock = clock;
  }

  async run(): Promise<Key> {
    this.runTimes.push(this.#clock.now());
    await this.#clock.wait(LATENCY_MS);
    return this.#key;
  }
}
