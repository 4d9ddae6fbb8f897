/** What one party may use of each turn of the event loop. A few transfers at full speed stay within the usual slice. */
const SLICE_MS = { usual: 10, crowded: 2 };
/** A port accepts one connection in each turn. So while connections arrive, short turns empty its backlog sooner. */
const SHORT_SLICE_MS = 0.01;
/** The most of an overrun that is made up for. A longer one was probably a pause of the whole process. */
const MOST_DEBT_MS = 50;
/** Added to each piece of work, for the system calls around it, which cannot be timed. */
const OVERHEAD_MS = 0.02;

let acceptedConnections = 0;

export function noteAcceptedConnection(): void {
  acceptedConnections++;
}

/** One party's share of the event loop's time. Its connections take turns in it, so more of them get no more time. */
export class TimeShare {
  /** In order of arrival. */
  readonly #waiting = new Set<() => void>();
  #leftMs = SLICE_MS.usual;
  #isRefillDue = false;
  #connectionsAtRefill = acceptedConnections;

  constructor(readonly party: { isTrusted: boolean; isCrowded: boolean }) {}

  get isSpent(): boolean {
    return this.#leftMs <= 0;
  }

  /** True if it has run over by far, which ordinary requests do not cause. */
  get isInDebt(): boolean {
    return this.#leftMs < -SLICE_MS.crowded;
  }

  charge(ms: number): void {
    if (this.party.isTrusted) return;
    this.#leftMs = Math.max(this.#leftMs - ms - OVERHEAD_MS, -MOST_DEBT_MS);
    this.#refillSoon();
  }

  /** Calls back once, in a later turn that has time left. */
  wait(work: () => void): void {
    this.#waiting.add(work);
    this.#refillSoon();
  }

  #refillSoon(): void {
    if (this.#isRefillDue) return;
    this.#isRefillDue = true;
    setImmediate(() => this.#refill());
  }

  #refill(): void {
    const sliceMs = this.party.isCrowded ? SLICE_MS.crowded : SLICE_MS.usual;
    const addedMs = this.#connectionsAtRefill === acceptedConnections ? sliceMs : SHORT_SLICE_MS;
    this.#connectionsAtRefill = acceptedConnections;
    this.#leftMs = Math.min(this.#leftMs + addedMs, sliceMs);
    for (const work of this.#waiting) {
      if (this.isSpent) break;
      this.#waiting.delete(work);
      work();
    }
    this.#isRefillDue = false;
    if (this.isSpent || this.#waiting.size > 0) this.#refillSoon();
  }
}
