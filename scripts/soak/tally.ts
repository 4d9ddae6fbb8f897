/** Counts events by name. */
export class Tally {
  readonly #counts = new Map<string, number>();

  add(name: string): void {
    this.#counts.set(name, this.of(name) + 1);
  }

  of(name: string): number {
    return this.#counts.get(name) ?? 0;
  }

  get sorted(): Record<string, number> {
    return Object.fromEntries([...this.#counts].sort());
  }
}
