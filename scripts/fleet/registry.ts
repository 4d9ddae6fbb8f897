import type { Authorization, Login } from '../../src/shared/auth/login.ts';
import { Failure } from '../../src/shared/failure.ts';
import type { FakeClock } from '../lib/fake-clock.ts';

const LATENCY_MS = 20;

/** A registry whose database is lost may well answer, and refuse every key. */
export type Outage = 'down' | 'refusing';

/** The registry that the fleet shares, on a fake clock and without sockets. It notes when each call begins. */
export class Registry {
  outage?: Outage;
  readonly handshakeTimes: number[] = [];
  readonly statusTimes: number[] = [];
  /** The proxies renew in time, so a session ends only with a crash. */
  readonly #sessions = new Set<string | undefined>();
  readonly #clock: FakeClock;
  #issued = 0;

  constructor(clock: FakeClock) {
    this.#clock = clock;
  }

  crash(outage: Outage): void {
    this.outage = outage;
    this.#sessions.clear();
  }

  /** The part of a login that the session and health code use. */
  login(): Login {
    return {
      endpoint: { name: 'registry' },
      credential: { kind: 'key' },
      open: () => this.#handshake(),
      accepts: (session: Authorization) => this.#status(session),
      isStatusOpen: async () => false,
    } as unknown as Login;
  }

  async #handshake(): Promise<Authorization> {
    await this.#call(this.handshakeTimes);
    if (this.outage === 'refusing') throw new Failure('unknown-id', 'refused');
    const authorization = `Bearer ${++this.#issued}`;
    this.#sessions.add(authorization);
    return { method: 'key', authorization };
  }

  async #status({ authorization }: Authorization): Promise<boolean> {
    await this.#call(this.statusTimes);
    return this.#sessions.has(authorization);
  }

  async #call(times: number[]): Promise<void> {
    const wasDown = this.outage === 'down';
    times.push(this.#clock.now());
    await this.#clock.wait(LATENCY_MS);
    if (wasDown) throw new Failure('unreachable', 'down');
  }
}
