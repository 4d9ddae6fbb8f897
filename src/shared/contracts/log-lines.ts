// What the daemon writes to its log, and the commands read from it.
import { MiB } from '../limits.ts';
import { LEVELS, type Level } from '../log-levels.ts';
import { isObject, parseObject } from '../net/envelope.ts';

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

/** Any line, as a command reads it. A refusal's `msg` begins with `refused:`, and its `error` says of which kind it is. */
export interface LogLine extends Partial<RequestLine> {
  level: Level;
  time: string;
  msg?: string;
  service?: string;
  client?: string;
  host?: string;
  /** How often a warning has come again in the minute before this line. */
  repeats?: number;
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
export function describeRequest({ method = '?', path = '?', query }: Partial<RequestLine>): string {
  return withQuery(`${method} ${path}`, query);
}

export function withQuery(text: string, query?: Query | null): string {
  const parameters = Object.entries(query ?? {}).map((pair) => pair.join('='));
  return parameters.length > 0 ? `${text}?${parameters.join('&')}` : text;
}

const isText = (value: unknown): value is string => typeof value === 'string';
const isAmount = (value: unknown) => typeof value === 'number' && value >= 0 && value <= Number.MAX_SAFE_INTEGER;

const AMOUNT = /^(id|status|replays|resumes|connections|repeats|bytes\w+|\w+Ms)$/;
const TEXT =
  /^(msg|listener|service|account|client|host|method|path|upstream|outcome|error|reason|serverMessage|resumableBy|oneConnectionBecause)$/;

function hasExpectedType([name, value]: [string, unknown]): boolean {
  if (name === 'query') return isObject(value) && Object.values(value).every(isText);
  if (AMOUNT.test(name)) return isAmount(value);
  if (TEXT.test(name)) return isText(value);
  return [value].flat().every((each) => typeof each !== 'object');
}

/** Anything may be in the file. A field of the wrong type is left out, and a line needs at least a level and a time. */
export function parseLine(text: string): LogLine | undefined {
  const fields = Object.entries(parseObject(text) ?? {}).filter(hasExpectedType);
  const line = Object.fromEntries(fields);
  const level = LEVELS.find((each) => each === line.level);
  const { time } = line;
  return level && isText(time) && Date.parse(time) > 0 ? { ...line, level, time } : undefined;
}
