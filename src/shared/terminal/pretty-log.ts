import { prettyFactory } from 'pino-pretty';
import type { OneConnectionReason, RequestLine } from '../contracts/log-lines.ts';
import { describeRequest } from '../contracts/log-lines.ts';
import { LIMITS } from '../limits.ts';
import { parseObject } from '../net/envelope.ts';
import { hideQueries } from '../secrets.ts';
import { printable } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';

type Entry = Record<string, unknown>;

/** A line that an earlier version wrote may lack any field. */
type Line = Partial<RequestLine>;

const ONE_CONNECTION_BECAUSE: Record<OneConnectionReason, string> = {
  'no validator': 'the reply had no length, or no strong ETag or Last-Modified',
  'no ranges': 'the server did not serve the ranges that were asked for',
  'own credential': 'the client sent a credential of its own',
  'no faster': 'more would not have been faster',
  refused: 'the server or its gateway refused further requests',
  broken: 'a connection broke in the middle of a reply',
  'gave way': 'another request was kept waiting, perhaps for a connection',
  'no memory': 'other pulls had all the memory for reading ahead',
};

/** Returns a function that turns one JSON line into text for people. A request's story may take several lines. */
export function prettifier(colorize: boolean): (line: string) => string {
  const pretty = prettyFactory({ colorize, hideObject: true, translateTime: 'SYS:yyyy-mm-dd HH:MM:ss' });
  return (line) => {
    const { level, time, msg, ...entry } = parseObject(line) ?? {};
    if (!level || !time) return `${printable(line.trimEnd())}\n`;
    const texts = msg === 'request' ? tell(entry) : [[msg, ...pairs(entry)].join('  ')];
    const [first = '', ...details] = texts.map(printable);
    // Only these three go to the library, so that nothing reaches the terminal unescaped.
    const head = pretty({ level: printable(String(level)), time: printable(String(time)), msg: first });
    return head + details.map((detail) => `    ${detail}\n`).join('');
  };
}

/** A request's story. One that was quick and small, and worked, has only the first line. */
function tell(line: Line): string[] {
  const { bytesIn = 0, bytesOut = 0, durationMs = 0, oneConnectionBecause, serverMessage } = line;
  const isNotable = durationMs >= LIMITS.slowRequestMs || Math.max(bytesIn, bytesOut) >= LIMITS.largeBodyBytes;
  const speed = isNotable ? speedOf(line) : [];
  const waits = isNotable ? waitsOf(line) : [];

  const story = [headlineOf(line), [...speed, ...effortOf(line)].join(', ')];
  if (oneConnectionBecause)
    story.push(
      `ended on one connection, because ${ONE_CONNECTION_BECAUSE[oneConnectionBecause] ?? oneConnectionBecause}`,
    );
  if (waits.length > 0) story.push(`waited ${waits.join(', ')}`);
  // Earlier versions logged the queries of the URLs that a server quoted.
  if (serverMessage) story.push(`the server said: ${hideQueries(String(serverMessage))}`);
  story.push(line.reason ?? line.error ?? '');
  return story.filter(Boolean);
}

function headlineOf(line: Line): string {
  const { id, status, bytesIn, bytesOut, durationMs = 0, outcome, account } = line;
  const parts = [`#${id} ${describeRequest(line)} ${status ?? '-'}`];
  if (bytesIn) parts.push(`up ${formatBytes(bytesIn)}`);
  if (bytesOut) parts.push(`down ${formatBytes(bytesOut)}`);
  parts.push(formatDuration(durationMs));
  if (outcome && outcome !== 'ok') parts.push(outcome);
  if (account) parts.push(`by ${account}`);
  return parts.join('  ');
}

function speedOf({ bytesPerSecond, firstByteMs }: Line): string[] {
  const parts = [];
  if (bytesPerSecond) parts.push(`${formatBytes(bytesPerSecond)}/s`);
  if (firstByteMs !== undefined) parts.push(`first byte after ${formatDuration(firstByteMs)}`);
  return parts;
}

function effortOf({ connections = 1, resumes, resumableBy, replays }: Line): string[] {
  const parts = [];
  if (connections > 1) parts.push(`${connections} connections`);
  if (resumes) parts.push(`resumed ${resumes}x`);
  if (resumableBy) parts.push(`resumable by ${resumableBy}`);
  if (replays) parts.push(`replayed ${replays}x after a 401`);
  return parts;
}

/** Leaves out each wait that was less than a hundredth of the whole. */
function waitsOf(line: Line): string[] {
  const waitedMs = {
    'the server': line.upstreamWaitMs ?? 0,
    'the client': line.clientWaitMs ?? 0,
    'an outage': line.outageMs ?? 0,
    'the bandwidth limit': line.limitWaitMs ?? 0,
  };
  return Object.entries(waitedMs)
    .filter(([, ms]) => ms > 0 && ms >= (line.durationMs ?? 0) / 100)
    .map(([party, ms]) => `${formatDuration(ms)} for ${party}`);
}

function pairs(entry: Entry): string[] {
  return Object.entries(entry)
    .filter(([, value]) => value !== 0)
    .map(([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
}
