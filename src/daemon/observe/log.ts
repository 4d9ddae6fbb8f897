import { type Logger, pino, stdTimeFunctions } from 'pino';
import { hideSecrets } from '../../shared/secrets.ts';
import { printable } from '../../shared/text.ts';

export type { Logger };

/** Gives `write` each entry as a line of JSON: `level`, `time`, the entry's fields, and `msg`. */
export function createLogger(level: string, write: (line: string) => void): Logger {
  return pino(
    {
      level,
      base: null,
      timestamp,
      formatters: { level: (label) => ({ level: label }) },
      // Any other field of free text comes from a Problem or from `quoteServer`, which have hidden their secrets already.
      serializers: { msg: withoutSecrets, stack: withoutSecrets },
      hooks: { streamWrite: escapeControls },
    },
    { write },
  );
}

let lastTimestamp = { at: 0, text: '' };

/** Formatting a date takes a fifth of a line's time, and a busy proxy writes many lines in a millisecond. */
function timestamp(): string {
  const at = Date.now();
  if (at !== lastTimestamp.at) lastTimestamp = { at, text: stdTimeFunctions.isoTime() };
  return lastTimestamp.text;
}

function withoutSecrets(text: string): string {
  // There are thousands of these a second, and a fixed word holds no secret.
  return text === 'request' ? text : hideSecrets(text);
}

/** JSON escapes only some of the characters that a terminal obeys, and people `tail` the file. */
function escapeControls(line: string): string {
  return /[^\n -~]/.test(line) ? `${printable(line.trimEnd())}\n` : line;
}
