import { SessionKeeper } from '../../src/daemon/sessions/session-keeper.ts';
import { Upstream } from '../../src/daemon/upstreams/upstream.ts';
import { Failure } from '../../src/shared/failure.ts';
import { LIMITS } from '../../src/shared/limits.ts';

/** A server's sessions as the proxy meets them, on a fake clock and without sockets. */
export class FakeServer {
  /** Or 'down', 'hung' or 'refusing'. */
  mode = 'up';
  latencyMs = 20;
  handshakeTimes = [];
  /** The most handshakes that one login has had running at once. */
  mostRunning = 0;
  #issued = new Map();

  constructor(clock, ttlMs) {
    this.clock = clock;
    this.ttlMs = ttlMs;
  }

  restart() {
    this.#issued.clear();
  }

  knows({ authorization }) {
    return this.clock.now() - (this.#issued.get(authorization) ?? Number.NaN) < this.ttlMs;
  }

  /** What one proxy keeps of this server: its real health and its real session keeper. Not yet started. */
  connect(ttlMs, random) {
    const options = { ttlMs, clock: this.clock, random };
    return new Upstream(new SessionKeeper(this.login(), options), options);
  }

  login(works = true) {
    let running = 0;
    const accepts = async (auth) => {
      await this.#call();
      return this.knows(auth);
    };
    const open = async () => {
      const authorization = `Bearer ${this.handshakeTimes.push(this.clock.now())}`;
      const isRefused = this.mode === 'refusing' || !works;
      this.mostRunning = Math.max(this.mostRunning, ++running);
      await this.#call().finally(() => running--);
      if (isRefused) throw new Failure('unknown-id', 'refused');
      this.#issued.set(authorization, this.clock.now());
      return { method: 'key', authorization };
    };
    return {
      endpoint: { name: 'fake' },
      credential: { kind: 'key' },
      works,
      accepts,
      open,
      isStatusOpen: async () => false,
    };
  }

  async #call() {
    const { mode } = this;
    await this.clock.wait(mode === 'hung' ? LIMITS.callMs : this.latencyMs);
    if (mode === 'hung' || mode === 'down') throw new Failure(mode === 'hung' ? 'silent' : 'unreachable', mode);
  }
}
