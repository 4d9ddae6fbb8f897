// Reads in the proxy's own log whether the soak has reached the code that it is meant to reach.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { BYTES_PER_SECOND } from './weather.ts';

/** The fields of a request's log line that matter here. */
interface Line {
  method?: string;
  path?: string;
  upstream?: string;
  outcome?: string;
  connections?: number;
  bytesPerSecond?: number;
  resumes?: number;
}

/** The lines about downloads of layers, also from the files that have been rotated. */
export function readDownloads(logFolder: string): Line[] {
  const files = readdirSync(logFolder).map((name) => readFileSync(join(logFolder, name), 'utf8'));
  const lines = files.flatMap((text) => text.match(/^\{.*\}$/gm) ?? []).map((line): Line => JSON.parse(line));
  return lines.filter(({ method, path }) => method === 'GET' && path?.includes('/layers/'));
}

/** Several connections may only have been tried. A rate that one connection cannot have shows that pieces took over. */
function ranInPieces({ path = '', connections = 1, bytesPerSecond = 0 }: Line): boolean {
  return path.endsWith('/slow') && connections > 1 && bytesPerSecond > 1.25 * BYTES_PER_SECOND.slow;
}

/** A run in which any of these is zero has shown too little. */
export function coverageOf(downloads: Line[]): Record<string, number> {
  const inPieces = downloads.filter(ranInPieces);
  const isComplete = ({ outcome }: Line) => outcome === 'ok';
  const isCancelled = ({ outcome }: Line) => outcome === 'aborted';
  const isOverTls = ({ upstream = '' }: Line) => upstream.startsWith('https:');
  return {
    'downloads over TLS': downloads.filter(isOverTls).length,
    'downloads that were resumed': downloads.filter(({ resumes = 0 }) => resumes > 0).length,
    'downloads finished in pieces': inPieces.filter(isComplete).length,
    'downloads cancelled in pieces, over TLS': inPieces.filter(isCancelled).filter(isOverTls).length,
  };
}
