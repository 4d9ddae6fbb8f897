import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { parse } from 'dotenv';
import { Problem } from '../problem.ts';
import { decodeText } from '../text.ts';
import { isCommand, isFreeText, settingNamed, type Values } from './definitions.ts';

const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=\s*(.*)$/s;
/** An assignment in quotes, which may have several lines, or else any one line. */
const ENTRIES =
  /^[ \t]*(?:export[ \t]+)?[\w.-]+[ \t]*=[ \t]*(?<quote>["'`])(?:\\\1|(?!\1)[\s\S])*\1[ \t]*(?:#.*)?$|^.+/gm;

const QUOTES = ["'", '"', '`'];
const MOST_PROBLEMS = 3;

export interface SettingsFile {
  values: Record<string, string>;
  /** They name lines but never quote them, as a line may hold a key. */
  problems: Problem[];
}

interface Assignment {
  /** Empty for a line that is no assignment. */
  name: string;
  value: string;
  offset: number;
  misreading?: Problem;
}

/** Reads `NAME=value` lines. */
export function parseSettingsFile(bytes: Buffer): SettingsFile {
  const text = plainText(bytes);
  const notPlain = whyNotPlainText(text);
  if (notPlain) return { values: {}, problems: [notPlain] };

  const latest = new Map<string, Assignment>();
  const problems: Problem[] = [];
  const lineOf = ({ offset }: Assignment) => text.slice(0, offset).split('\n').length;
  for (const assignment of assignmentsIn(text)) {
    const { name, value, misreading } = assignment;
    const earlier = latest.get(name);
    if (name) latest.set(name, assignment);
    if (problems.length === MOST_PROBLEMS) continue;
    if (misreading) problems.push(misreading.about(`line ${lineOf(assignment)}`));
    else if (earlier && earlier.value !== value && settingNamed(name))
      problems.push(setTwice(name, lineOf(earlier), lineOf(assignment)));
  }
  return { values: Object.fromEntries([...latest].map(([name, { value }]) => [name, value])), problems };
}

/** dotenv gets them one at a time, because it drops what it cannot use without a word. */
function* assignmentsIn(text: string): Generator<Assignment> {
  for (const { 0: entry, index: offset, groups } of text.matchAll(ENTRIES)) {
    if (/^\s*(#|$)/.test(entry)) continue;
    const [, name = '', written = ''] = ASSIGNMENT.exec(entry) ?? [];
    const misreading = whyMisread(entry, name, groups?.quote ? '' : written);
    // Cut off at its `#`, a password in a URL could pass for a host, and be shown.
    const value = misreading ? written : (parse(entry)[name] ?? '');
    yield { name, value, offset, misreading };
  }
}

/** TextEdit curls the quotes that people type. */
function plainText(bytes: Buffer): string {
  return decodeText(bytes)
    .replace(/^([^=#\n]*=[ \t]*)[“”„](.*)[“”](?=[ \t]*(#.*)?$)/gm, '$1"$2"')
    .replace(/^([^=#\n]*=[ \t]*)[‘’](.*)[‘’](?=[ \t]*(#.*)?$)/gm, "$1'$2'");
}

function whyNotPlainText(text: string): Problem | undefined {
  if (text.startsWith('{\\rtf')) return new Problem('invalid', 'is rich text', 'save it as plain text');
  return text.includes('\0') ? new Problem('invalid', 'is not text', 'save it as UTF-8') : undefined;
}

/** `bareValue` is empty for a value that is properly quoted. */
function whyMisread(entry: string, name: string, bareValue: string): Problem | undefined {
  if (entry.includes('\uFFFD')) return new Problem('invalid', 'is not UTF-8 or UTF-16', 'save the file as UTF-8');
  if (!name) return new Problem('invalid', 'is not NAME=value', 'put a value of several lines in quotes');
  if (/^["'`]/.test(bareValue))
    return new Problem('invalid', 'has unbalanced quotes', 'put one pair around the whole value');
  if (mayBeCutShort(name, bareValue))
    return new Problem('invalid', 'has a # that would start a comment', 'put the value in quotes');
  return undefined;
}

/** dotenv ends a value at its first `#`. This tells whether that one may have been meant as a part of the value. */
function mayBeCutShort(name: string, value: string): boolean {
  const [, before, after = ''] = /^([^#]*)#(.*)/.exec(value) ?? [];
  if (before === undefined) return false;
  if (/\S$/.test(before)) return true;
  const setting = settingNamed(name);
  if (!setting) return false;
  const isInShellQuotes = isCommand(setting) && /["']/.test(before.replace(/"[^"]*"|'[^']*'/g, ''));
  return isInShellQuotes || (/^\S/.test(after) && (before === '' || isFreeText(setting)));
}

function setTwice(name: string, first: number, second: number): Problem {
  return new Problem('conflict', `gives ${name} two values, in line ${first} and line ${second}`, 'remove one of them');
}

export function formatSettingsFile(values: Values): string {
  return Object.entries(values)
    .map(([name, value]) => `${formatAssignment(name, value)}\n`)
    .join('');
}

/** With the first kind of quotes in which the value reads back. */
function formatAssignment(name: string, value: string): string {
  const mayBeBare = /^[\w.:/,@-]+$/.test(value);
  for (const quote of mayBeBare ? ['', ...QUOTES] : QUOTES) {
    const line = `${name}=${quote}${value}${quote}`;
    if (readsBack(line, name, value)) return line;
  }
  throw new Problem('invalid', `${name} cannot be stored, because of the quotes in it`, 'put it in a script or a file');
}

/** The parts of one assignment, which may have several lines. */
interface Entry {
  /** The indentation, and any `export`. */
  start: string;
  name: string;
  /** With the space before it. */
  comment: string;
  lineEnd: string;
}

/** Sets and removes settings in place. Every other byte stays, whatever the encoding and the line ends. */
export function editSettingsFile(bytes: Buffer, changes: Map<string, string | undefined>): Buffer {
  const encoding = getBOMEncoding(bytes);
  if (encoding === null || encoding === 'utf-8') return editBytes(bytes, changes);
  const asUtf8 = Buffer.from(new TextDecoder(encoding, { ignoreBOM: true }).decode(bytes));
  const edited = Buffer.from(editBytes(asUtf8, changes).toString(), 'utf16le');
  return encoding === 'utf-16be' ? edited.swap16() : edited;
}

/** The file is edited with one character for each byte, so our own text is spelled like that too. */
const asInFile = (text: string) => Buffer.from(text).toString('latin1');

function editBytes(bytes: Buffer, changes: Map<string, string | undefined>): Buffer {
  const whole = bytes.toString('latin1');
  const mark = new RegExp(`^(?:${asInFile('\uFEFF')})*`).exec(whole)?.[0] ?? '';
  const text = whole.slice(mark.length);

  const unwritten = new Map<string, string>();
  for (const [name, value] of changes) if (value) unwritten.set(name, asInFile(formatAssignment(name, value)));

  const edited = text.replace(entryPattern(), (original, ...parts) => {
    const entry: Entry = parts.at(-1);
    const name = settingNamed(entry.name) ?? entry.name;
    if (!changes.has(name)) return original;
    // The first assignment of a name gets the new value, and any later one is removed.
    const assignment = unwritten.get(name);
    unwritten.delete(name);
    return assignment ? rewritten(entry, assignment) : commentAlone(entry);
  });

  const lineEnd = /\r*\n|\r/.exec(text)?.[0] ?? '\n';
  const added = [...unwritten.values()].map((assignment) => assignment + lineEnd).join('');
  const needsLineEnd = added !== '' && /[^\r\n]$/.test(edited);
  return Buffer.from(mark + edited + (needsLineEnd ? lineEnd : '') + added, 'latin1');
}

function rewritten({ start, comment, lineEnd }: Entry, assignment: string): string {
  const gap = comment.startsWith('#') ? ' ' : '';
  return start + assignment + gap + comment + lineEnd;
}

function commentAlone({ comment, lineEnd }: Entry): string {
  return comment.includes('#') ? comment.slice(comment.indexOf('#')) + lineEnd : '';
}

/** Its named groups are an Entry. */
function entryPattern(): RegExp {
  const start = String.raw`(?<start>[ \t]*(?:export[ \t]+)?)`;
  const name = String.raw`(?<name>[\w.-]+)[ \t]*=[ \t]*`;
  const quoted = String.raw`(?<quote>["'\x60])(?:\\\k<quote>|(?!\k<quote>)[\s\S])*\k<quote>`;
  const curly = asInFile('(?:“|”|„).*(?:“|”)|(?:‘|’).*(?:‘|’)');
  const bare = String.raw`(?:[^#\r\n]|(?<![ \t])#)*?(?![^ \t\r\n])`;
  const end = String.raw`(?<comment>[ \t]*#.*|[ \t]*)$(?<lineEnd>\r*\n|\r|)`;
  return new RegExp(`^${start}${name}(?:${quoted}|${curly}|${bare})${end}`, 'gm');
}

function readsBack(line: string, name: string, value: string): boolean {
  const { values, problems } = parseSettingsFile(Buffer.from(line));
  return values[name] === value && problems.length === 0;
}
