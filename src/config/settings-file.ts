import { parse } from 'dotenv';
import { Problem } from '../problem.ts';
import { decode, decodeText, encode, encodingOf } from '../text.ts';
import { type Name, settingNamed, type Values } from './definitions.ts';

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

/** Sets and removes settings in place. Every other byte stays, whatever the encoding and the line ends. */
export function editSettingsFile(bytes: Buffer, changes: Map<Name, string | undefined>): Buffer {
  const encoding = encodingOf(bytes);
  const asInFile = (text: string) => (encoding === 'latin1' ? Buffer.from(text).toString('latin1') : text);
  const [, mark = '', text = ''] =
    new RegExp(`^((?:${asInFile('\uFEFF')})*)(.*)`, 's').exec(decode(bytes, encoding)) ?? [];
  const lineEnd = /\r*\n|\r/.exec(text)?.[0] ?? '\n';
  const assignment = (name: Name, value: string) => asInFile(formatSettingsFile({ [name]: value }).trimEnd());

  const left = new Map([...changes].flatMap(([name, value]) => (value ? [[name, value] as const] : [])));
  const edited = text.replace(entryPattern(asInFile), (whole, start, written, _quote, comment: string, end: string) => {
    const name = settingNamed(written);
    if (!name || !changes.has(name)) return whole;
    const value = left.get(name);
    left.delete(name);
    if (!value) return comment.includes('#') ? comment.slice(comment.indexOf('#')) + end : '';
    return start + assignment(name, value) + (comment[0] === '#' ? ' ' : '') + comment + end;
  });
  const added = [...left].map(([name, value]) => assignment(name, value) + lineEnd).join('');
  return encode(mark + edited + (added && /[^\r\n]$/.test(edited) ? lineEnd : '') + added, encoding);
}

/** A whole assignment, which may have several lines: its start, its name, its quote, its comment and its line end. */
function entryPattern(asInFile: (text: string) => string): RegExp {
  const curly = asInFile('(?:“|”|„).*(?:“|”)|(?:‘|’).*(?:‘|’)');
  const value = String.raw`(["'\x60])(?:\\\3|(?!\3)[\s\S])*\3|${curly}|[^#\r\n]*?`;
  return new RegExp(
    String.raw`^([ \t]*(?:export[ \t]+)?)([\w.-]+)[ \t]*=[ \t]*(?:${value})([ \t]*#.*|[ \t]*)$(\r*\n|\r|)`,
    'gm',
  );
}

function readsBack(line: string, name: string, value: string): boolean {
  const { values, problems } = parseSettingsFile(Buffer.from(line));
  return values[name] === value && problems.length === 0;
}
