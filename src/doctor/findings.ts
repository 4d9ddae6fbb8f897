import { Failure } from '../failure.ts';

export interface Finding {
  check: string;
  /** The server, where the check has one. */
  subject?: string;
  result: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  code?: string;
  remedy?: string;
}

/** A check that passes says what it saw; one that fails throws a Failure. */
export type Step = [check: string, run: () => Promise<string>];

/** Stops at the first failure, since every later link depends on it. */
export async function walk(steps: Step[], subject?: string): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const [check, run] of steps) {
    if (findings.some(({ result }) => result === 'failed')) {
      findings.push({ check, subject, result: 'skipped', detail: 'not reached' });
      continue;
    }
    try {
      findings.push({ check, subject, result: 'ok', detail: await run() });
    } catch (error) {
      const { problem, remedy, code } = Failure.from(error);
      findings.push({ check, subject, result: 'failed', detail: problem, code, remedy });
    }
  }
  return findings;
}

/** For a message that is written as "problem; remedy". */
export function fromText(check: string, result: Finding['result'], text: string, subject?: string): Finding {
  const [detail = '', ...remedy] = text.split('; ');
  return { check, subject, result, detail, remedy: remedy.join('; ') };
}
