import type { Health } from '../../shared/contracts/health.ts';
import type { Problem } from '../../shared/problem.ts';

/** How the pipeline tells the operator, or a script, what is going on. */
export interface Reporter {
  say(line: string): void;
  warn(what: Problem | string): void;
  onDifferences(differences: string[]): void;
  /** Called again and again during the wait for a quiet moment. */
  onBusy(health: Health, waitedMs: number, limitMs: number): void;
  /** Something has changed that stays even if the command fails. */
  onLastingChange(): void;
}

export interface ChangeOptions extends Reporter {
  /** Stop after the decision. */
  isDryRun?: boolean;
  /** Do not wait for a quiet moment. */
  now?: boolean;
  /** The longest that the wait for a quiet moment and the drain may take together. */
  maxWaitMs?: number;
  /** How long the service may take to show the change. */
  waitMs: number;
}
