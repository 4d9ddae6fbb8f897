// Parsers for the values of flags.
import { InvalidArgumentError } from 'commander';
import { messageOf } from '../failure.ts';
import { DAY_MS, parseDuration } from '../units.ts';

export function duration(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new InvalidArgumentError(`It ${messageOf(error)}.`);
  }
}

/** A duration means that long ago, and a time of day the last time that the clock showed it. */
export function moment(text: string): number {
  if (/^\d\d?:\d\d(:\d\d)?$/.test(text)) {
    const today = parseTime(`${new Date().toDateString()} ${text}`);
    return today > Date.now() ? today - DAY_MS : today;
  }
  // JavaScript would take a date alone as UTC, while the log is shown in local time.
  if (/^\d{4}-\d\d-\d\d$/.test(text)) return parseTime(`${text}T00:00`);
  if (/^\d{4}-\d\d-\d\d/.test(text)) return parseTime(text);
  if (/^[\d.]+[a-zµ]/.test(text)) return Date.now() - duration(text);
  throw notAMoment();
}

function parseTime(text: string): number {
  const time = Date.parse(text);
  if (Number.isNaN(time)) throw notAMoment();
  return time;
}

function notAMoment(): Error {
  return new InvalidArgumentError('It should be a duration such as 10m, or a time such as 14:30 or 2026-03-01T14:30.');
}

export function count(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It should be a whole number.');
  return Number(text);
}

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
