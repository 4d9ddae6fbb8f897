import { prettyFactory } from 'pino-pretty';
import { describeRequest, type LogLine, type OneConnectionReason, parseLine } from '../contracts/log-lines.ts';
import { LIMITS } from '../limits.ts';
import { hideQueries } from '../secrets.ts';
import { printable } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';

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

/**
 * Returns a function that turns one JSON line into text for people. A request names its server if these lines, or the
 * `earlier` ones, show that there are several.
 */
export function prettifier(colorize: boolean, earlier: LogLine[] = []): (text: string) => string {
  const pretty = prettyFactory({ colorize, hideObject: true, translateTime: 'SYS:yyyy-mm-dd HH:MM:ss' });
  const servers = { registry: new Set<string>(), controller: new Set<string>() };
  /** Notes the line's server, and returns how many of its kind have been seen. */
  function countServers({ service, listener, upstream }: LogLine): number {
    const seen = service === 'controller' || listener === 'queue' ? servers.controller : servers.registry;
    return upstream ? seen.add(upstream).size : 0;
  }
  earlier.forEach(countServers);

  return (text) => {
    const line = parseLine(text);
    if (!line) return `${printable(text.trimEnd())}\n`;
    const namesServer = countServers(line) > 1;
    const rows = line.msg === 'request' ? describeRequestLine(line, namesServer) : [describeEvent(line)];
    const [first = '', ...details] = rows.map(printable);
    // Only these three go to the library, so that nothing reaches the terminal unescaped.
    const head = pretty({ level: line.level, time: Date.parse(line.time), msg: first });
    return head + details.map((detail) => `    ${detail}\n`).join('');
  };
}

function describeEvent({ level: _level, time: _time, msg, ...fields }: LogLine): string {
  const pairs = Object.entries(fields)
    .filter(([, value]) => value !== 0)
    .map(([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
  return [msg, ...pairs].join('  ');
}

/** A request that was quick and small, and worked, has only the first row. */
function describeRequestLine(line: LogLine, namesServer: boolean): string[] {
  const { bytesIn = 0, bytesOut = 0, durationMs = 0, oneConnectionBecause: because, serverMessage } = line;
  const isNotable = durationMs >= LIMITS.slowRequestMs || Math.max(bytesIn, bytesOut) >= LIMITS.largeBodyBytes;
  const speed = isNotable ? speedOf(line) : [];
  const waits = isNotable ? waitsOf(line) : [];

  const rows = [headlineOf(line, namesServer), [...speed, ...effortOf(line)].join(', ')];
  if (because) rows.push(`ended on one connection, because ${ONE_CONNECTION_BECAUSE[because] ?? because}`);
  if (waits.length > 0) rows.push(`waited ${waits.join(', ')}`);
  // A log that an earlier release stored may hold the query of a URL that a server quoted.
  if (serverMessage) rows.push(`the server said: ${hideQueries(serverMessage)}`);
  rows.push(line.reason ?? line.error ?? '');
  return rows.filter(Boolean);
}

function headlineOf(line: LogLine, namesServer: boolean): string {
  const { id = '?', status = '-', bytesIn, bytesOut, durationMs = 0, outcome, account, upstream } = line;
  const parts = [`#${id} ${describeRequest(line)} ${status}`];
  if (bytesIn) parts.push(`up ${formatBytes(bytesIn)}`);
  if (bytesOut) parts.push(`down ${formatBytes(bytesOut)}`);
  parts.push(formatDuration(durationMs));
  if (outcome && outcome !== 'ok') parts.push(outcome);
  if (account) parts.push(`by ${account}`);
  if (namesServer) parts.push(`at ${upstream}`);
  return parts.join('  ');
}

function speedOf({ bytesPerSecond, firstByteMs }: LogLine): string[] {
  const parts = [];
  if (bytesPerSecond) parts.push(`${formatBytes(bytesPerSecond)}/s`);
  if (firstByteMs !== undefined) parts.push(`first byte after ${formatDuration(firstByteMs)}`);
  return parts;
}

function effortOf({ connections = 1, resumes, resumableBy, replays }: LogLine): string[] {
  const parts = [];
  if (connections > 1) parts.push(`${connections} connections`);
  if (resumes) parts.push(`resumed ${resumes}x`);
  if (resumableBy) parts.push(`resumable by ${resumableBy}`);
  if (replays) parts.push(`replayed ${replays}x after a 401`);
  return parts;
}

/** Leaves out each wait that was less than a hundredth of the whole. */
function waitsOf(line: LogLine): string[] {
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
