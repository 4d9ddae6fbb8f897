// Reads this node's own traffic from the end of its log. The lines may be damaged, or be of any earlier version.

import { METHODS } from 'node:http';
import type { ResumeMethod } from '../../../shared/contracts/log-lines.ts';
import { codeOf, messageOf } from '../../../shared/failure.ts';
import { HOUR, MiB, SECOND } from '../../../shared/limits.ts';
import { isObject, parseObject } from '../../../shared/net/envelope.ts';
import { asServiceAccountIfUnsafe } from '../../../shared/os/rights.ts';
import { formatDuration } from '../../../shared/units.ts';
import { lastLines } from '../../log-reader.ts';

/** As much as one log file holds, which is some 25,000 requests. */
export const TAIL_BYTES = 10 * MiB;

/** Anything older is still told, but is no longer worth a warning. */
const RECENT_MS = 24 * HOUR;

const RESUME_METHODS: ResumeMethod[] = ['range', 'reading again'];

/** A refusal that repeats is logged as a count, with the fields of the last one. */
const REFUSAL = /^(?:repeated \d+ times: )?refused: (.+)$/s;

type Entry = Record<string, unknown>;

/** What the lines of forwarded and of refused requests have in common. */
interface Logged {
  endedAt: number;
  listener?: string;
  account?: string;
  method?: string;
  path?: string;
  query?: Record<string, string>;
}

export interface Request extends Logged {
  method: string;
  path: string;
  startedAt: number;
  status?: number;
  outcome: string;
  bytesIn: number;
  bytesOut: number;
  resumes: number;
  resumableBy?: ResumeMethod;
  connections: number;
  oneConnectionBecause?: string;
  upstream?: string;
  reason?: string;
  serverMessage?: string;
}

export interface Refusal extends Logged {
  /** The cause and the remedy, as the client was told them. */
  message: string;
  client?: string;
  host?: string;
}

/** The lists are in the order of the log, in which a request stands where it ended. */
export interface Traffic {
  requests: Request[];
  refusals: Refusal[];
  /** Set if there is no log to go by. */
  whyUnknown?: string;
  /** The log has lines, and none below `warn`. */
  hasOnlyWarnings?: boolean;
}

export function readTraffic(logFile: string | undefined): Traffic {
  const unknown = (whyUnknown: string) => ({ requests: [], refusals: [], whyUnknown });
  if (!logFile) return unknown('there is no log file: nothing is installed, and ANKA_PROXY_LOG_FILE is not set');
  try {
    return trafficIn(asServiceAccountIfUnsafe(logFile, () => lastLines(logFile, TAIL_BYTES)));
  } catch (error) {
    return unknown(`the log ${logFile} cannot be read (${codeOf(error) || messageOf(error)})`);
  }
}

export function trafficIn(lines: string[]): Traffic {
  const entries = lines.map(parseObject).filter(isObject);
  return {
    requests: entries.flatMap((entry) => requestIn(entry) ?? []),
    refusals: entries.flatMap((entry) => refusalIn(entry) ?? []),
    hasOnlyWarnings: entries.length > 0 && !entries.some(({ level }) => level === 'info' || level === 'debug'),
  };
}

export const isRecent = ({ endedAt }: Logged): boolean => Date.now() - endedAt < RECENT_MS;

export const ago = ({ endedAt }: Logged): string => `${formatDuration(Math.max(Date.now() - endedAt, SECOND))} ago`;

function requestIn(entry: Entry): Request | undefined {
  const logged = entry.msg === 'request' ? loggedIn(entry) : undefined;
  if (!logged?.method || !logged.path) return undefined;
  return {
    ...logged,
    method: logged.method,
    path: logged.path,
    startedAt: logged.endedAt - (wholeNumber(entry.durationMs) ?? 0),
    status: wholeNumber(entry.status),
    outcome: text(entry.outcome) ?? 'ok',
    bytesIn: wholeNumber(entry.bytesIn) ?? 0,
    bytesOut: wholeNumber(entry.bytesOut) ?? 0,
    resumes: wholeNumber(entry.resumes) ?? 0,
    resumableBy: RESUME_METHODS.find((method) => method === entry.resumableBy),
    connections: wholeNumber(entry.connections) ?? 1,
    oneConnectionBecause: text(entry.oneConnectionBecause),
    upstream: text(entry.upstream),
    reason: text(entry.reason) ?? text(entry.error),
    serverMessage: text(entry.serverMessage),
  };
}

function refusalIn(entry: Entry): Refusal | undefined {
  const [, message] = REFUSAL.exec(text(entry.msg) ?? '') ?? [];
  if (!message) return undefined;
  const logged = loggedIn(entry);
  return logged && { ...logged, message, client: text(entry.client), host: text(entry.host) };
}

function loggedIn(entry: Entry): Logged | undefined {
  const endedAt = Date.parse(text(entry.time) ?? '');
  if (Number.isNaN(endedAt)) return undefined;
  return {
    endedAt,
    listener: text(entry.listener),
    account: text(entry.account),
    method: METHODS.find((method) => method === entry.method),
    path: text(entry.path),
    query: queryIn(entry),
  };
}

function queryIn({ query }: Entry): Logged['query'] {
  if (!isObject(query)) return undefined;
  return Object.fromEntries(Object.entries(query).map(([name, value]) => [name, text(value) ?? '']));
}

const text = (value: unknown) => (typeof value === 'string' ? value : undefined);

function wholeNumber(value: unknown): number | undefined {
  return typeof value === 'number' && Number.isFinite(value) && value >= 0 ? Math.floor(value) : undefined;
}
