import { Problem } from '../problem.ts';

export interface Finding {
  check: string;
  /** The server, where the check has one. */
  subject?: string;
  result: 'ok' | 'warning' | 'failed' | 'skipped';
  detail: string;
  code?: string;
  remedy?: string;
}

/** A check that passes returns what it saw, or a problem that is only worth a warning. One that fails throws. */
export type Step = [check: string, run: () => Promise<string | Problem>];

export const hasFailed = ({ result }: Finding): boolean => result === 'failed';

export function findingOf(check: string, result: Finding['result'], problem: Problem, subject?: string): Finding {
  return { check, subject, result, detail: problem.problem, code: problem.code, remedy: problem.remedy };
}

/** Stops at the first failure, since every later link depends on it. */
export async function walk(steps: Step[], subject?: string): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const step of steps) {
    const [check] = step;
    if (findings.some(hasFailed)) findings.push({ check, subject, result: 'skipped', detail: 'not reached' });
    else findings.push(await runStep(step, subject));
  }
  return findings;
}

async function runStep([check, run]: Step, subject?: string): Promise<Finding> {
  try {
    const seen = await run();
    if (seen instanceof Problem) return findingOf(check, 'warning', seen, subject);
    return { check, subject, result: 'ok', detail: seen };
  } catch (error) {
    return findingOf(check, 'failed', Problem.from(error), subject);
  }
}
