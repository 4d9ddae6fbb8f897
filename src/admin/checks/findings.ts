import { Problem } from '../../shared/problem.ts';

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
export type Check = [name: string, run: () => Promise<string | Problem>];

export const hasFailed = ({ result }: Finding): boolean => result === 'failed';

export function findingOf(check: string, result: Finding['result'], problem: Problem, subject?: string): Finding {
  return { check, subject, result, detail: problem.problem, code: problem.code, remedy: problem.remedy };
}

/** Each check depends on those before it, so the ones after a failure are skipped. */
export async function runChecks(checks: Check[], subject?: string): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const each of checks) {
    const [check] = each;
    if (findings.some(hasFailed)) findings.push({ check, subject, result: 'skipped', detail: 'not reached' });
    else findings.push(await runCheck(each, subject));
  }
  return findings;
}

async function runCheck([check, run]: Check, subject?: string): Promise<Finding> {
  try {
    const seen = await run();
    if (seen instanceof Problem) return findingOf(check, 'warning', seen, subject);
    return { check, subject, result: 'ok', detail: seen };
  } catch (error) {
    return findingOf(check, 'failed', Problem.from(error), subject);
  }
}
