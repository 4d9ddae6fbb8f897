import { createHash } from 'node:crypto';
import { seededRandom } from '../lib/fake-clock.ts';

/** Returns a number from 0 up to, but not including, 1. */
export type Random = () => number;

export type Weighted<T> = [choice: T, weight: number][];

/** Each name gives numbers of its own. Seeding one generator from another would only repeat that one's numbers. */
export function randomFor(name: string): Random {
  return seededRandom(createHash('sha256').update(name).digest().readUInt32BE());
}

export const below = (random: Random, limit: number): number => Math.floor(random() * limit);

export function pick<const T>(random: Random, choices: Weighted<T>): T {
  let left = random() * choices.reduce((sum, [, weight]) => sum + weight, 0);
  for (const [choice, weight] of choices) {
    left -= weight;
    if (left < 0) return choice;
  }
  throw new Error('there is nothing to pick from');
}
