import { parse } from 'dotenv';
import { Problem } from '../problem.ts';
import { decode, decodeText, encode, encodingOf } from '../text.ts';
import { settingNamed, type Values } from './definitions.ts';

const QUOTED_VALUE = /^([ \t]*(?:export[ \t]+)?[\w.-]+[ \t]*=[ \t]*)(["'`])(?:\\\2|(?!\2)[\s\S])*\2[ \t]*(?:#.*)?$/gm;
const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=\s*(.*)$/;

const QUOTES = ["'", '"', '`'];
const MOST_PROBLEMS = 3;

export interface SettingsFile {
  values: Record<string, string>;
  /** They name lines but never quote them, as a line may hold a key. */
  problems: Problem[];
}

/** Reads `NAME=value` lines. */
export function parseSettingsFile(bytes: Buffer): SettingsFile {
  const text = plainText(bytes);
  if (text.startsWith('{\\rtf'))
    return { values: {}, problems: [new Problem('invalid', 'is rich text', 'save it as plain text')] };
  // dotenv takes time by the square of a run of white space.
  const compact = text.replace(/\s{64,}/g, (run) => (run.includes('\n') ? '\n' : ' '));
  const values = parse(compact);
  const problems: Problem[] = [];
  for (const [index, line] of withoutQuotedValues(text).split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [, name, value = ''] = ASSIGNMENT.exec(line) ?? [];
    // Cut off at its `#`, a password in a URL could pass for a host, and be shown.
    if (name && isCutByComment(value)) values[name] = value;
    const problem = problems.length < MOST_PROBLEMS ? whyMisread(line) : undefined;
    if (problem) problems.push(problem.about(`line ${index + 1}`));
  }
  return { values, problems };
}

/** TextEdit curls the quotes that people type. */
function plainText(bytes: Buffer): string {
  return decodeText(bytes)
    .replace(/^([^=#\n]*=[ \t]*)[“”„](.*)[“”](?=[ \t]*(#.*)?$)/gm, '$1"$2"')
    .replace(/^([^=#\n]*=[ \t]*)[‘’](.*)[‘’](?=[ \t]*(#.*)?$)/gm, "$1'$2'");
}

/** Keeps their line breaks, so that lines keep their numbers, and the marks of bytes that could not be decoded. */
function withoutQuotedValues(text: string): string {
  return text.replace(QUOTED_VALUE, (whole, start) => start + whole.replace(/[^\n\uFFFD]/g, ''));
}

/** dotenv skips what it does not understand, and cuts a value at `#`, without a word. */
function whyMisread(line: string): Problem | undefined {
  if (line.includes('\uFFFD')) return new Problem('invalid', 'is not UTF-8 or UTF-16', 'save the file as UTF-8');
  const [, name, value = ''] = ASSIGNMENT.exec(line) ?? [];
  if (!name) return new Problem('invalid', 'is not NAME=value', 'put a value of several lines in quotes');
  if (/^["'`]/.test(value))
    return new Problem('invalid', 'has unbalanced quotes', 'put one pair around the whole value');
  if (isCutByComment(value))
    return new Problem('invalid', 'has a # that would start a comment', 'put the value in quotes');
  return undefined;
}

const isCutByComment = (value: string) => /^\S+#/.test(value);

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
  const encoding = encodingOf(bytes);
  // Unless it is UTF-16, the file is edited with one character for each byte, so our own text is spelled like that too.
  const asInFile = (text: string) => (encoding === 'latin1' ? Buffer.from(text).toString('latin1') : text);
  const whole = decode(bytes, encoding);
  const mark = new RegExp(`^(?:${asInFile('\uFEFF')})*`).exec(whole)?.[0] ?? '';
  const text = whole.slice(mark.length);

  const unwritten = new Map<string, string>();
  for (const [name, value] of changes) if (value) unwritten.set(name, asInFile(formatAssignment(name, value)));

  const edited = text.replace(entryPattern(asInFile), (original, ...parts) => {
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
  return encode(mark + edited + (needsLineEnd ? lineEnd : '') + added, encoding);
}

function rewritten({ start, comment, lineEnd }: Entry, assignment: string): string {
  const gap = comment.startsWith('#') ? ' ' : '';
  return start + assignment + gap + comment + lineEnd;
}

function commentAlone({ comment, lineEnd }: Entry): string {
  return comment.includes('#') ? comment.slice(comment.indexOf('#')) + lineEnd : '';
}

/** Its named groups are an Entry. */
function entryPattern(asInFile: (text: string) => string): RegExp {
  const start = String.raw`(?<start>[ \t]*(?:export[ \t]+)?)`;
  const name = String.raw`(?<name>[\w.-]+)[ \t]*=[ \t]*`;
  const quoted = String.raw`(?<quote>["'\x60])(?:\\\k<quote>|(?!\k<quote>)[\s\S])*\k<quote>`;
  const curly = asInFile('(?:“|”|„).*(?:“|”)|(?:‘|’).*(?:‘|’)');
  const bare = String.raw`[^#\r\n]*?`;
  const end = String.raw`(?<comment>[ \t]*#.*|[ \t]*)$(?<lineEnd>\r*\n|\r|)`;
  return new RegExp(`^${start}${name}(?:${quoted}|${curly}|${bare})${end}`, 'gm');
}

function readsBack(line: string, name: string, value: string): boolean {
  const { values, problems } = parseSettingsFile(Buffer.from(line));
  return values[name] === value && problems.length === 0;
}
