/** Quick restarts of a server must not teach a shorter TTL than this. */
const SHORTEST_SESSION_MS = 500;

/** In renewals. */
const LONGEST_PAUSE = 64;

/** A session that has been replaced, and can still be shown to the server as a probe. */
export interface RetiredSession {
  age(): number;
  isAccepted(): Promise<boolean>;
}

/** How long the server lets a session live. It does not say, and the configured value may be too long. */
export class Lifetime {
  #ms: number;
  #lastDeathAge?: number;
  #probe?: RetiredSession;
  /** How many renewals to let pass after a retired session was rejected. */
  #pause = 1;
  #renewalsToSkip = 0;

  constructor(readonly configuredMs: number) {
    this.#ms = configuredMs;
  }

  get ms(): number {
    return this.#ms;
  }

  /** One early death may be a restart. Two, with no longer life seen between them, suggest a shorter TTL. */
  sawDeath(age: number): void {
    if (age >= this.#ms) return;
    if (this.#lastDeathAge !== undefined)
      this.#ms = Math.min(this.#ms, Math.max(age, this.#lastDeathAge, SHORTEST_SESSION_MS));
    this.#lastDeathAge = age;
  }

  sawLife(age: number): void {
    if (age > (this.#lastDeathAge ?? 0)) this.#lastDeathAge = undefined;
    this.#ms = Math.min(this.configuredMs, Math.max(this.#ms, age));
  }

  /**
   * Called at each renewal. Two restarts look like a short TTL, and trying a longer life on clients would risk their
   * uploads. So a retired session is tried instead: as long as it keeps working, the estimate grows with its age.
   */
  async review(retired: RetiredSession): Promise<void> {
    if (this.#ms === this.configuredMs) {
      this.#probe = undefined;
      this.#pause = 1;
      this.#renewalsToSkip = 0;
      return;
    }
    if (this.#renewalsToSkip > 0) {
      this.#renewalsToSkip--;
      return;
    }
    this.#probe ??= retired;
    const age = this.#probe.age();
    if (age <= this.#ms) return;
    try {
      if (await this.#probe.isAccepted()) this.sawLife(age);
      else this.#askLessOften();
    } catch {
      // An outage says nothing about the session, so it is tried again at the next renewal.
    }
  }

  /** The estimate was right. Each further try would be a 401 in the server's log. */
  #askLessOften(): void {
    this.#probe = undefined;
    this.#pause = Math.min(this.#pause * 4, LONGEST_PAUSE);
    this.#renewalsToSkip = this.#pause;
  }
}
