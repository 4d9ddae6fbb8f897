import { prettyFactory } from 'pino-pretty';
import { LIMITS } from '../limits.ts';
import { parseObject } from '../net/envelope.ts';
import { printable } from '../text.ts';
import { formatBytes, formatDuration } from '../units.ts';
import type { RequestLine } from './request-line.ts';

type Entry = Record<string, unknown>;

/** Returns a function that turns one JSON line into text for people. A request's story may take several lines. */
export function prettifier(colorize: boolean): (line: string) => string {
  const pretty = prettyFactory({ colorize, hideObject: true, translateTime: 'SYS:yyyy-mm-dd HH:MM:ss' });
  return (line) => {
    const { level, time, msg, ...entry } = parseObject(line) ?? {};
    if (!level || !time) return `${printable(line.trimEnd())}\n`;
    const [first = '', ...details] = (msg === 'request' ? tell(entry) : [[msg, ...pairs(entry)].join('  ')]).map(
      printable,
    );
    // Only these three go to the library, so that nothing reaches the terminal unescaped.
    const head = pretty({ level: printable(String(level)), time: printable(String(time)), msg: first });
    return head + details.map((detail) => `    ${detail}\n`).join('');
  };
}

/** A quick, small request that worked has no more to tell. */
function tell(line: Partial<RequestLine>): string[] {
  const { id, method, path, query, status, bytesIn = 0, bytesOut = 0, durationMs = 0, outcome, account } = line;
  const { firstByteMs, bytesPerSecond, resumes, replays, connections = 1, serverMessage, reason, error } = line;
  const parameters = Object.entries(query ?? {}).map((pair) => pair.join('='));
  const target = parameters.length > 0 ? `${path}?${parameters.join('&')}` : path;
  const isNotable = durationMs >= LIMITS.slowRequestMs || Math.max(bytesIn, bytesOut) >= LIMITS.largeBodyBytes;
  const sentence = (...parts: unknown[]) => parts.filter(Boolean).join(', ');
  const waited = (ms: number | undefined, party: string) =>
    ms && ms >= durationMs / 100 && `${formatDuration(ms)} for ${party}`;
  const waits = sentence(
    waited(line.upstreamWaitMs, 'the server'),
    waited(line.clientWaitMs, 'the client'),
    waited(line.outageMs, 'an outage'),
    waited(line.limitWaitMs, 'the bandwidth limit'),
  );
  const sizes = [bytesIn && `up ${formatBytes(bytesIn)}`, bytesOut && `down ${formatBytes(bytesOut)}`];
  return [
    [
      `#${id} ${method} ${target} ${status ?? '-'}`,
      ...sizes,
      formatDuration(durationMs),
      outcome !== 'ok' && outcome,
      account && `by ${account}`,
    ]
      .filter(Boolean)
      .join('  '),
    sentence(
      isNotable && bytesPerSecond && `${formatBytes(bytesPerSecond)}/s`,
      isNotable && firstByteMs !== undefined && `first byte after ${formatDuration(firstByteMs)}`,
      connections > 1 && `${connections} connections`,
      resumes && `resumed ${resumes}x`,
      replays && `replayed ${replays}x after a 401`,
    ),
    isNotable && waits ? `waited ${waits}` : '',
    serverMessage ? `the server said: ${serverMessage}` : '',
    reason ?? error ?? '',
  ].filter(Boolean);
}

function pairs(entry: Entry): string[] {
  return Object.entries(entry)
    .filter(([, value]) => value !== 0)
    .map(([name, value]) => `${name}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
}
