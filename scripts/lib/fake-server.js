import { Failure } from '../../src/failure.ts';

/** A server's sessions as the keeper meets them, on a fake clock and without sockets. */
export class FakeServer {
  /** `up`, `down`, `hung` or `refusing`. */
  mode = 'up';
  latencyMs = 20;
  handshakeTimes = [];
  running = 0;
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
    return this.clock.now() - this.#issued.get(authorization) < this.ttlMs;
  }

  login(works = true) {
    return {
      endpoint: { name: 'fake' },
      works,
      accepts: async (pass) => this.knows(pass),
      open: async (timeoutMs) => {
        const serial = this.handshakeTimes.push(this.clock.now());
        const { mode } = this;
        this.mostRunning = Math.max(this.mostRunning, ++this.running);
        await this.clock.wait(mode === 'hung' ? timeoutMs : this.latencyMs);
        this.running--;
        if (mode === 'hung' || mode === 'down') throw new Failure('unreachable', mode);
        if (mode === 'refusing' || !works) throw new Failure('unknown-id', 'refused');
        this.#issued.set(`Bearer ${serial}`, this.clock.now());
        return { method: 'key', authorization: `Bearer ${serial}` };
      },
    };
  }
}
