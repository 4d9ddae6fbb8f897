// What the log shows of pulls and pushes. Their routes are not published, so this goes by method and size alone.
import { describeRequest, type LogLine } from '../../shared/contracts/log-lines.ts';
import { HOUR, LIMITS, SECOND } from '../../shared/limits.ts';
import { hideQueries, hideSecrets } from '../../shared/secrets.ts';
import { formatBytes, formatDuration } from '../../shared/units.ts';
import type { Finding } from '../checks/findings.ts';

/** Anything older is still reported, but is no longer worth a warning. */
const RECENT_MS = 24 * HOUR;

/** A key may lack the right to one template. So many 403s in a row are taken to be about the key. */
export const FORBIDDEN_IN_A_ROW = 3;

export const GRANT_PULLS =
  "give one of the key's groups pull_vm and download_vm, or pull on the template; then pull once";

/** The published routes that are part of no pull or push. */
const UNRELATED =
  /^(GET \/(livez|readyz|registry\/(status|disk|vm|v2\/vm))$|POST \/(log|tap)\b|PUT \/registry\/vm\/arch\b)/;

const endOf = ({ time }: LogLine) => Date.parse(time);
const startOf = (line: LogLine) => endOf(line) - (line.durationMs ?? 0);
const bytesOf = ({ bytesIn = 0, bytesOut = 0 }: LogLine) => Math.max(bytesIn, bytesOut);
const hasWorked = ({ outcome = 'ok', status = 0 }: LogLine) => outcome === 'ok' && status < 400;
const isLargeFile = (line: LogLine) => hasWorked(line) && bytesOf(line) >= LIMITS.largeBodyBytes;
const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? '' : 's'}`;

export const isRecent = (line: LogLine): boolean => Date.now() - endOf(line) < RECENT_MS;
export const ago = (line: LogLine): string => `${formatDuration(Math.max(Date.now() - endOf(line), SECOND))} ago`;

export function checkPulls(lines: LogLine[]): Finding {
  const requests = registryRequests(lines, ['GET']);
  const finding = summarize('pulls', 'download', requests, describeResuming(requests));
  return isEveryPullForbidden(requests) ? { ...finding, result: 'failed', remedy: GRANT_PULLS } : finding;
}

export function checkPushes(lines: LogLine[]): Finding {
  return summarize('pushes', 'upload', registryRequests(lines, ['PUT', 'POST', 'PATCH']));
}

function registryRequests(lines: LogLine[], methods: string[]): LogLine[] {
  return lines
    .filter(
      ({ msg, listener, method = '' }) => msg === 'request' && listener === 'registry' && methods.includes(method),
    )
    .filter((request) => !UNRELATED.test(describeRequest(request)));
}

/** A failure is worth a warning until a transfer that began after it has finished. A 404 is an ordinary answer. */
function summarize(check: string, noun: string, requests: LogLine[], remarks: string[] = []): Finding {
  const finished = requests.filter(isLargeFile);
  const failed = requests.filter((request) => !hasWorked(request));
  const detail = hideSecrets([describeFinished(finished, noun), ...remarks, ...describeFailed(failed)].join('; '));
  const failure = failed.findLast(({ status }) => status !== 404);
  if (failure && isRecent(failure) && !finished.some((request) => startOf(request) >= endOf(failure)))
    return { check, result: 'warning', detail, remedy: 'see `anka-auth-proxy logs --since 1d`' };
  return { check, result: finished.length > 0 ? 'ok' : 'skipped', detail };
}

/** Counts the 403s since the last success, which is a pulled file, or a reply to a request that had got a 403. */
function isEveryPullForbidden(requests: LogLine[]): boolean {
  const recent = requests.filter(isRecent);
  const isForbidden = ({ status }: LogLine) => status === 403;
  const forbidden = new Set(recent.filter(isForbidden).map(describeRequest));
  const isSuccess = (line: LogLine) => isLargeFile(line) || (hasWorked(line) && forbidden.has(describeRequest(line)));
  const lastSuccess = recent.findLastIndex(isSuccess);
  if (lastSuccess < 0) return forbidden.size > 0;
  return recent.slice(lastSuccess).filter(isForbidden).length >= FORBIDDEN_IN_A_ROW;
}

function describeFinished(finished: LogLine[], noun: string): string {
  const last = finished.at(-1);
  if (!last) return `the log shows no finished ${noun} of ${formatBytes(LIMITS.largeBodyBytes)} or more`;
  const bytes = finished.reduce((total, request) => total + bytesOf(request), 0);
  const bytesPerSecond = (bytes * SECOND) / Math.max(busyMs(finished), 1);
  const speed = `${formatBytes(bytes)} at ${formatBytes(bytesPerSecond)}/s`;
  return `${counted(finished.length, noun)} finished, ${speed}, the last ${ago(last)}`;
}

/** The time in which at least one of them ran. The CLI moves several files at once, so a sum would be too long. */
function busyMs(requests: LogLine[]): number {
  let total = 0;
  let busyUntil = 0;
  for (const request of requests.toSorted((a, b) => startOf(a) - startOf(b))) {
    total += Math.max(0, endOf(request) - Math.max(startOf(request), busyUntil));
    busyUntil = Math.max(busyUntil, endOf(request));
  }
  return total;
}

function describeFailed(failed: LogLine[]): string[] {
  const last = failed.at(-1);
  if (!last) return [];
  return [
    `${counted(failed.length, 'request')} failed, the last ${ago(last)} (${describeRequest(last)}): ${causeOf(last)}`,
  ];
}

function causeOf(request: LogLine): string {
  const { error, reason = error, status = 0, serverMessage } = request;
  if (reason) return reason;
  if (status < 400) return `the client left after ${formatBytes(bytesOf(request))}`;
  return `the registry answered ${status}${serverMessage ? `: ${hideQueries(serverMessage)}` : ''}`;
}

function describeResuming(requests: LogLine[]): string[] {
  const remarks = [];
  const resumed = requests.filter(({ resumes }) => resumes).length;
  if (resumed > 0) remarks.push(`${resumed} resumed`);

  const lastByRegistry = new Map(requests.filter(tellsOfRanges).map((request) => [request.upstream, request]));
  for (const [registry, last] of lastByRegistry) {
    const where = lastByRegistry.size > 1 ? `at ${registry}, ` : '';
    remarks.push(where + describeRanges(last));
  }
  return remarks;
}

function describeRanges(download: LogLine): string {
  const { connections = 1 } = download;
  if (!hadRanges(download)) return 'resuming is by reading again, and this registry cannot serve streams';
  if (connections > 1) return `resuming is by range, and streams used ${connections} connections`;
  return 'resuming is by range, so on a long link ANKA_PROXY_PULL_STREAMS may help';
}

/** Only a download that is large enough for streams says how it could be resumed. */
const tellsOfRanges = ({ resumableBy }: LogLine) => resumableBy !== undefined;

const hadRanges = (download: LogLine) =>
  download.resumableBy === 'range' && download.oneConnectionBecause !== 'no ranges';

/** False if the last large download from this registry has shown that it serves no ranges. */
export function mayServeStreams(lines: LogLine[], registry: string): boolean {
  const last = lines.findLast((line) => tellsOfRanges(line) && line.upstream === registry);
  return !last || hadRanges(last);
}
