// What a changing command tells a person, or a script.
import type { Health } from '../../shared/contracts/health.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import type { Problem } from '../../shared/problem.ts';
import { print, say, warn } from '../../shared/terminal/output.ts';
import { formatDuration } from '../../shared/units.ts';

const PROGRESS_MS = { terminal: SECOND, elsewhere: 30 * SECOND };
const CLEAR_LINE = '\r\x1b[K';

export class Reporter {
  /** Something has changed that stays, even if the command fails. In a dry run, that would happen. */
  changed = false;
  readonly differences: string[] = [];
  readonly warn: (what: Problem | string) => void = warn;
  readonly #isForScript: boolean;
  #progressShownAtMs?: number;

  /** A script gets nothing on standard output but the object that command.ts prints. */
  constructor(isForScript = false) {
    this.#isForScript = isForScript;
  }

  say(line: string): void {
    if (this.#isForScript) return;
    if (process.stdout.isTTY && this.#progressShownAtMs !== undefined) process.stdout.write(CLEAR_LINE);
    say(line);
  }

  /** For text that is to be copied, and so must not be wrapped. */
  print(text: string): void {
    if (!this.#isForScript) print(text);
  }

  addDifferences(differences: string[]): void {
    this.differences.push(...differences);
    for (const difference of differences) this.say(`  ${difference}`);
  }

  /** Call it again and again during the wait for a quiet moment. */
  showWait(health: Health, waitedMs: number, limitMs: number): void {
    if (this.#isForScript) return;
    const { isTTY } = process.stdout;
    if (this.#progressShownAtMs === undefined)
      say(`A pull or push is under way. Waiting up to ${formatDuration(limitMs)}; --now does not wait.`);
    else if (waitedMs - this.#progressShownAtMs < (isTTY ? PROGRESS_MS.terminal : PROGRESS_MS.elsewhere)) return;
    this.#progressShownAtMs = waitedMs;
    const line = `  ${whatIsAwaited(health)}${waitedMs < SECOND ? '' : ` (${formatDuration(waitedMs)})`}`;
    process.stdout.write(isTTY ? CLEAR_LINE + line : `${line}\n`);
  }
}

/** The agent's polls are running requests too, but nothing waits for those. */
function whatIsAwaited({ transfers, activeTransfers }: Health): string {
  if (transfers.some(({ listener }) => listener === 'registry')) return `running requests: ${activeTransfers}`;
  return `it has paused, and counts as ended after ${formatDuration(LIMITS.underWayMs)} without a transfer`;
}
