// Tells pulls and pushes from other requests. Their routes are not published, so this goes by size, method and time.

import { describeRequest } from '../../../shared/contracts/log-lines.ts';
import { LIMITS } from '../../../shared/limits.ts';
import type { Refusal, Request } from './log.ts';

/** Documented requests that are part of no pull or push. */
const UNRELATED = [
  /^GET \/(livez|readyz|registry\/(status|disk|vm|v2\/vm))$/,
  /^PUT \/registry\/vm\/arch(\?|$)/,
  /^(POST|PUT) (\/registry)?\/logs?([/?]|$)/,
  /^POST \/tap\//,
  /^DELETE /,
];

export const isWrite = ({ method }: Request | Refusal): boolean => method !== 'GET' && method !== 'HEAD';

export const wentWrong = ({ outcome, status = 0 }: Request): boolean => outcome !== 'ok' || status >= 400;

const isLayer = ({ path }: Request, bytes: number) => bytes >= LIMITS.largeBodyBytes || path.endsWith('.ank');

export const isUpload = (request: Request): boolean => request.bytesIn > 0 && isLayer(request, request.bytesIn);

export function isDownload(request: Request): boolean {
  const { bytesIn, bytesOut, status = 0, resumableBy } = request;
  if (resumableBy) return true;
  return status < 300 && bytesOut > bytesIn && isLayer(request, bytesOut);
}

/** The registry's requests that may be part of a pull or push, split wherever there was a pause. */
export function burstsOfTransfers(requests: Request[]): Request[][] {
  return splitAtPauses(requests.filter(mayBeOfTransfer), LIMITS.underWayMs);
}

/** The refusals that would have been part of one of these bursts, had they been let through. */
export function refusedDuring(bursts: Request[][], refusals: Refusal[]): Refusal[] {
  const spans = bursts.map(spanOf);
  const isNear = ({ endedAt }: Refusal) =>
    spans.some(({ from, to }) => endedAt >= from - LIMITS.underWayMs && endedAt <= to + LIMITS.underWayMs);
  return refusals.filter(mayBeOfTransfer).filter(isNear);
}

function mayBeOfTransfer(request: Request | Refusal): boolean {
  if (request.listener !== 'registry' || !request.method) return false;
  return !UNRELATED.some((pattern) => pattern.test(describeRequest(request)));
}

/** A burst is taken for a pull if it downloads a layer and uploads none. */
export const isPull = (burst: Request[]): boolean => burst.some(isDownload) && !burst.some(isUpload);

function splitAtPauses(requests: Request[], pauseMs: number): Request[][] {
  const bursts: Request[][] = [];
  let busyUntil = Number.NEGATIVE_INFINITY;
  for (const request of requests.toSorted((a, b) => a.startedAt - b.startedAt)) {
    if (request.startedAt - busyUntil > pauseMs) bursts.push([]);
    bursts.at(-1)?.push(request);
    busyUntil = Math.max(busyUntil, request.endedAt);
  }
  return bursts;
}

/** The time in which at least one of them ran. The CLI moves several files at once, so a sum would be too long. */
export function busyMs(requests: Request[]): number {
  const spans = splitAtPauses(requests, 0).map(spanOf);
  return sum(spans.map(({ from, to }) => to - from));
}

function spanOf(burst: Request[]): { from: number; to: number } {
  return { from: burst[0]?.startedAt ?? 0, to: latest(burst)?.endedAt ?? 0 };
}

export const sum = (numbers: number[]): number => numbers.reduce((total, each) => total + each, 0);

export function latest(requests: Request[]): Request | undefined {
  return requests.toSorted((a, b) => a.endedAt - b.endedAt).at(-1);
}
