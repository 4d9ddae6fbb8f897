// What the daemon writes to its log, and the commands read from it.
import { MiB } from '../limits.ts';

export const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const;

export const ROTATION = { bytes: 10 * MiB, oldFiles: 4 };

/** The name of a log's file after so many rotations. */
export const rotatedName = (path: string, age: number): string => (age === 0 ? path : `${path}.${age}`);

type Query = Record<string, string>;

/** The one line that tells a request's story. Its `msg` is `request`. */
export interface RequestLine {
  id: number;
  listener: string;
  account?: string;
  method: string;
  path: string;
  query?: Query;
  /** Missing if the client got no reply. */
  status?: number;
  bytesIn: number;
  bytesOut: number;
  durationMs: number;
  firstByteMs?: number;
  bytesPerSecond: number;
  upstreamWaitMs: number;
  clientWaitMs: number;
  outageMs: number;
  limitWaitMs?: number;
  replays: number;
  resumes: number;
  resumableBy?: ResumeMethod;
  connections: number;
  oneConnectionBecause?: OneConnectionReason;
  upstream?: string;
  outcome: string;
  /** The code and the message of the proxy's own failure. */
  error?: string;
  reason?: string;
  serverMessage?: string;
}

/** Whom a request is waiting for. At each moment it is exactly one of them. */
export const PARTIES = ['upstream', 'client', 'outage', 'limit'] as const;
export type Party = (typeof PARTIES)[number];

/** Why a large download ended on one connection, although streams are set. */
export type OneConnectionReason =
  'no validator' | 'no ranges' | 'own credential' | 'no faster' | 'refused' | 'broken' | 'gave way' | 'no memory';

/** How a download would be continued if it broke. */
export type ResumeMethod = 'range' | 'reading again';

/** A request as people read it: `GET /registry/vm?id=macos-15`. */
export function describeRequest({ method, path, query }: { method?: string; path?: string; query?: Query }): string {
  return withQuery(`${method} ${path}`, query);
}

export function withQuery(text: string, query?: Query | null): string {
  const parameters = Object.entries(query ?? {}).map((pair) => pair.join('='));
  return parameters.length > 0 ? `${text}?${parameters.join('&')}` : text;
}
