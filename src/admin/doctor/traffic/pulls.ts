import { LIMITS } from '../../../shared/limits.ts';
import { formatBytes } from '../../../shared/units.ts';
import type { Finding } from '../../checks/findings.ts';
import { isRecent, type Refusal, type Request, type Traffic } from './log.ts';
import { routeOf } from './route.ts';
import { summarize } from './summary.ts';
import { burstsOfTransfers, isDownload, isPull, isUpload, isWrite, refusedDuring, wentWrong } from './transfers.ts';

const MOST_ROUTES = 3;

export function checkPulls({ requests, refusals }: Traffic): Finding {
  const bursts = burstsOfTransfers(requests);
  const downloads = bursts.flat().filter(isDownload);
  const finished = downloads.filter((download) => !wentWrong(download));
  const failed = bursts.flatMap(failuresOfPulls);
  // Where nothing is downloaded, a 404 only says that someone asked for a template that does not exist.
  const withoutDownloads = bursts.filter((burst) => !burst.some(isDownload)).flat();
  const harmless = new Set(withoutDownloads.filter(({ status }) => status === 404));

  const remarks = downloads.length > 0 ? [describeResumes(downloads), ...describeRangesOfEach(downloads)] : [];
  // A pull that broke off may not have come to all of its requests.
  if (finished.length > 0) remarks.push(describeAccess(bursts, refusals));
  return summarize('pulls', { finished, failed, harmless }, remarks);
}

/** False once the downloads from this registry have shown that it serves no ranges. */
export function mayServeStreams(requests: Request[], registry: string): boolean {
  return !lacksRanges(sentTo(registry, requests));
}

/** A line that names no registry counts for each. */
const sentTo = (registry: string, requests: Request[]) =>
  requests.filter(({ upstream = registry }) => upstream === registry);

/**
 * The latest download that says anything decides. But a registry can offer ranges and then not serve them, which only
 * streams find out. So if their last try failed and is recent, later offers are not believed.
 */
function lacksRanges(requests: Request[]): boolean {
  const wasDenied = ({ oneConnectionBecause }: Request) => oneConnectionBecause === 'no ranges';
  const lastTry = requests.findLast((request) => request.connections > 1 || wasDenied(request));
  if (lastTry && wasDenied(lastTry) && isRecent(lastTry)) return true;

  const lastWord = requests.findLast(
    (request) => request.resumableBy || request.oneConnectionBecause === 'no validator' || wasDenied(request),
  );
  return lastWord !== undefined && (wasDenied(lastWord) || lastWord.resumableBy !== 'range');
}

function failuresOfPulls(burst: Request[]): Request[] {
  const isOfPull = isPull(burst);
  const lastUpload = burst.findLast(isUpload);
  return burst.filter(wentWrong).filter((request) => {
    if (isDownload(request)) return true;
    if (isWrite(request)) return isOfPull;
    // A push asks what exists already, and 404 is an ordinary answer to that.
    const precedesUpload = lastUpload !== undefined && request.startedAt <= lastUpload.startedAt;
    const asksWhatExists = request.method === 'HEAD' || precedesUpload;
    return !(asksWhatExists && request.status === 404);
  });
}

function describeResumes(downloads: Request[]): string {
  const count = downloads.filter(({ resumes }) => resumes > 0).length;
  if (count === 0) return 'none was resumed';
  return count === 1 ? '1 was resumed' : `${count} were resumed`;
}

function describeRangesOfEach(downloads: Request[]): string[] {
  const registries = [...new Set(downloads.flatMap(({ upstream }) => upstream ?? []))];
  if (registries.length < 2) return [describeRanges(downloads)];
  return registries.map((registry) => `at ${registry}, ${describeRanges(sentTo(registry, downloads))}`);
}

function describeRanges(downloads: Request[]): string {
  if (lacksRanges(downloads)) return 'resuming is by reading again, and this registry cannot serve streams';
  const mostConnections = downloads.reduce((most, { connections }) => Math.max(most, connections), 1);
  if (mostConnections > 1) return `resuming is by range, and streams used up to ${mostConnections} connections`;
  if (downloads.some(({ resumableBy }) => resumableBy))
    return 'resuming is by range, so on a long link ANKA_PROXY_PULL_STREAMS may help';
  return `the next download of ${formatBytes(LIMITS.parallelFromBytes)} or more will show how resuming works`;
}

function describeAccess(bursts: Request[][], refusals: Refusal[]): string {
  const pulls = bursts.filter(isPull);
  const writes = [...pulls.flat(), ...bursts.flat().filter(isDownload)].filter(isWrite);
  if (writes.length > 0) return `they also used ${listRoutes(writes)}, which \`pull\` access would refuse`;
  const refused = refusedDuring(pulls, refusals).filter(isWrite);
  if (refused.length > 0)
    return `the proxy refused ${listRoutes(refused)} during them, so \`pull\` access may not be enough`;
  if (pulls.length > 0) return 'they used only GET and HEAD, so `pull` access is enough for them';
  return 'they used only GET and HEAD, but a push ran beside them: a pull by itself will show whether `pull` access is enough';
}

function listRoutes(requests: (Request | Refusal)[]): string {
  const routes = [...new Set(requests.map(({ method, path = '' }) => `${method} ${routeOf(path)}`))];
  const shown = routes.slice(0, MOST_ROUTES).join(', ');
  return routes.length > MOST_ROUTES ? `${shown} and others` : shown;
}
