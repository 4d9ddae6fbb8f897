/** Quick restarts of a server must not teach a shorter TTL than this. */
const SHORTEST_SESSION_MS = 500;

/** Two restarts look like a short TTL, so that is believed only for a while. Learning it again costs two 401s. */
const REMEMBERED_RENEWALS = 200;

/** How long the server lets a session live. It does not say, and the configured value may be too long. */
export class Lifetime {
  ms: number;
  #lastDeathAge?: number;
  #renewalsSinceDeath = 0;

  constructor(readonly configuredMs: number) {
    this.ms = configuredMs;
  }

  /** One early death may be a restart. Two, with no longer life between them, suggest a shorter TTL. */
  sawDeath(age: number): void {
    if (age >= this.ms) return;
    if (this.#lastDeathAge !== undefined)
      this.ms = Math.min(this.ms, Math.max(age, this.#lastDeathAge, SHORTEST_SESSION_MS));
    this.#lastDeathAge = age;
    this.#renewalsSinceDeath = 0;
  }

  sawRenewal(age: number): void {
    this.#renewalsSinceDeath++;
    const isForgotten = this.#renewalsSinceDeath > REMEMBERED_RENEWALS;
    if (isForgotten) this.ms = this.configuredMs;
    if (isForgotten || age > (this.#lastDeathAge ?? 0)) this.#lastDeathAge = undefined;
  }

  /** The margin covers the time between our check and the server's. */
  isFresh(age: number): boolean {
    return age < this.ms * 0.9;
  }

  /** A wide window, so that nodes that started together drift apart, and early, to leave time for retries. */
  renewalDelay(chance: number): number {
    return this.ms * (0.4 + 0.35 * chance);
  }
}
