import { LIMITS } from '../limits.ts';

const LONGEST_PAUSE = 64;

/** A retired session that can still be shown to the server. */
export interface Witness {
  age(): number;
  isAccepted(): Promise<boolean>;
}

/** How long the server lets a session live. It does not say, and the configured value may be too long. */
export class Lifetime {
  #ms: number;
  #lastDeathAge?: number;
  #witness?: Witness;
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
      this.#ms = Math.min(this.#ms, Math.max(age, this.#lastDeathAge, LIMITS.shortestSessionMs));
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
  async review(retired: Witness): Promise<void> {
    if (this.#ms === this.configuredMs) {
      this.#witness = undefined;
      this.#pause = 1;
      this.#renewalsToSkip = 0;
      return;
    }
    if (this.#renewalsToSkip-- > 0) return;
    const witness = this.#witness ?? retired;
    this.#witness = witness;
    const age = witness.age();
    if (age <= this.#ms) return;

    const accepted = await witness.isAccepted().catch(() => undefined);
    if (accepted) this.sawLife(age);
    if (accepted !== false) return;
    // The estimate holds. Ask ever more rarely, as each try is a 401 in the server's log.
    this.#witness = undefined;
    this.#pause = Math.min(this.#pause * 4, LONGEST_PAUSE);
    this.#renewalsToSkip = this.#pause;
  }
}
