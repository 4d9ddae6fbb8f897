import { Problem } from './problem.ts';

/** Everything that can go wrong with a request, and the status that a client then sees. */
const STATUS = {
  malformed: 400,
  refused: 403,
  'route-closed': 403,
  'access-limit': 403,
  'account-not-allowed': 403,
  'account-unknown': 403,
  'no-primary': 403,
  'not-found': 404,
  'headers-too-slow': 408,
  'headers-too-large': 431,

  unreachable: 502,
  tls: 502,
  broken: 502,
  silent: 502,
  stuck: 502,
  unavailable: 502,
  throttled: 502,
  'server-error': 502,
  'wrong-scheme': 502,
  'not-anka': 502,
  'no-tap': 502,
  'key-command': 502,
  'unknown-id': 502,
  'wrong-key': 502,
  'shake-refused': 502,
  'credential-refused': 502,
  'not-resumable': 502,
  stopped: 502,
  internal: 502,

  overloaded: 503,
  local: 503,
  draining: 503,
  idle: 504,
} as const;

export type FailureCode = keyof typeof STATUS;

const OUTAGES: readonly FailureCode[] = ['unreachable', 'tls', 'broken', 'silent', 'unavailable'];
const TRANSIENT: readonly string[] = [...OUTAGES, 'throttled', 'server-error', 'local'] satisfies FailureCode[];

/** Waiting may cure it. Anything else is a refusal, which needs an operator. */
export const isTransient = (code: string): boolean => TRANSIENT.includes(code);

/** A problem that can end a request. */
export class Failure extends Problem<FailureCode> {
  /** The server asked not to be tried again before this. */
  retryAfterMs?: number;

  static override from(error: unknown): Failure {
    return error instanceof Failure ? error : new Failure('internal', messageOf(error), '', { cause: error });
  }

  get status(): number {
    return STATUS[this.code];
  }

  /** The server could not be talked to, as opposed to having said no. */
  get isOutage(): boolean {
    return OUTAGES.includes(this.code);
  }

  get isTransient(): boolean {
    return isTransient(this.code);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : '';
}

export const isDiskFull = (error: unknown): boolean => ['ENOSPC', 'EDQUOT'].includes(codeOf(error));
