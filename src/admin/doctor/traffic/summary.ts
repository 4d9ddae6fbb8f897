// What the checks `pulls` and `pushes` have in common.

import type { RecentFailure } from '../../../shared/contracts/health.ts';
import { describeFailure } from '../../../shared/contracts/health.ts';
import { SECOND } from '../../../shared/limits.ts';
import { hideQueries, hideSecrets } from '../../../shared/secrets.ts';
import { formatBytes } from '../../../shared/units.ts';
import type { Finding } from '../../checks/findings.ts';
import { ago, isRecent, type Request } from './log.ts';
import { busyMs, latest, sum } from './transfers.ts';

const NOUNS = { pulls: 'download', pushes: 'upload' };

export interface Transfers {
  /** The layers that were moved whole. */
  finished: Request[];
  /** Any of their requests that did not work. */
  failed: Request[];
  /** Failures that are told, but are worth no warning. */
  harmless?: Set<Request>;
}

/** Never fails, because the log tells of the past, and `doctor`'s exit status is about the present. */
export function summarize(check: keyof typeof NOUNS, transfers: Transfers, remarks: string[] = []): Finding {
  const { finished, failed } = transfers;
  const parts = [describeFinished(finished, NOUNS[check]), ...remarks, ...describeFailed(failed)];
  const detail = hideSecrets(parts.join('; '));
  if (!needsAttention(transfers)) return { check, result: finished.length > 0 ? 'ok' : 'skipped', detail };
  return {
    check,
    result: 'warning',
    detail,
    remedy: 'see `anka-auth-proxy logs --since 1d`, and docs/troubleshooting.md',
  };
}

/** A failure needs a look while it is recent, and no transfer that began after it has finished. */
function needsAttention({ finished, failed, harmless }: Transfers): boolean {
  const last = latest(failed.filter((request) => !harmless?.has(request)));
  return last !== undefined && isRecent(last) && !finished.some(({ startedAt }) => startedAt >= last.endedAt);
}

const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`;

function describeFinished(finished: Request[], noun: string): string {
  const last = latest(finished);
  if (!last) return `the log shows no finished ${noun} of a layer`;
  const bytes = sum(finished.map(bytesOf));
  const bytesPerSecond = (bytes * 1000) / Math.max(busyMs(finished), 1);
  const speed = `${formatBytes(bytes)} at ${formatBytes(bytesPerSecond)}/s`;
  return `${counted(finished.length, noun)} finished, ${speed}, the last ${ago(last)}`;
}

function describeFailed(failed: Request[]): string[] {
  const last = latest(failed);
  if (!last) return [];
  const { method, path, query, status = null, endedAt } = last;
  const when = { count: failed.length, lastSecondsAgo: (Date.now() - endedAt) / SECOND };
  const what = { listener: 'registry', lastRequest: `${method} ${path}`, lastQuery: query, status };
  return [describeFailure({ ...when, ...what, ...blameFor(last) })];
}

function blameFor(request: Request): Pick<RecentFailure, 'by' | 'message'> {
  const { reason, status = 0, serverMessage = '' } = request;
  if (!reason && status >= 400) return { by: 'server', message: hideQueries(serverMessage) };
  return { by: 'proxy', message: reason || `the client left after ${formatBytes(bytesOf(request))}` };
}

const bytesOf = ({ bytesIn, bytesOut }: Request) => Math.max(bytesIn, bytesOut);
