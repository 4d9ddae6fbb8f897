import { parse } from 'dotenv';
import { decode, decodeText, encode, encodingOf } from '../text.ts';
import { type Name, settingNamed, type Values } from './definitions.ts';

const QUOTED_VALUE = /^([ \t]*(?:export[ \t]+)?[\w.-]+[ \t]*=[ \t]*)(["'`])(?:\\\2|(?!\2)[\s\S])*\2[ \t]*(?:#.*)?$/gm;
const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=\s*(.*)$/;

/** Reads `KEY=value` lines. Problems name lines but never quote them, as they may hold a key. */
export function parseSettingsFile(bytes: Buffer): { values: Record<string, string>; problems: string[] } {
  const text = plainText(bytes);
  if (text.startsWith('{\\rtf')) return { values: {}, problems: ['is rich text; save it as plain text'] };
  // dotenv takes time by the square of a run of white space.
  const compact = text.replace(/\s{64,}/g, (run) => (run.includes('\n') ? '\n' : ' '));
  return { values: parse(compact), problems: findMisreadLines(text) };
}

/** TextEdit curls the quotes that people type. */
function plainText(bytes: Buffer): string {
  return decodeText(bytes)
    .replace(/^([^=#\n]*=[ \t]*)[“”„](.*)[“”](?=[ \t]*(#.*)?$)/gm, '$1"$2"')
    .replace(/^([^=#\n]*=[ \t]*)[‘’](.*)[‘’](?=[ \t]*(#.*)?$)/gm, "$1'$2'");
}

/** dotenv skips what it does not understand, and cuts a value at `#`, without a word. */
function findMisreadLines(text: string): string[] {
  const withoutQuoted = text.replace(QUOTED_VALUE, (whole, start) => start + whole.replace(/[^\n\uFFFD]/g, ''));
  const problems = withoutQuoted.split('\n').flatMap((line, index) => {
    if (/^\s*(#|$)/.test(line)) return [];
    if (line.includes('\uFFFD')) return `line ${index + 1} is not UTF-8 or UTF-16; save the file as UTF-8`;
    const [, name, value = ''] = ASSIGNMENT.exec(line) ?? [];
    if (!name) return `line ${index + 1} is not NAME=value; put a value of several lines in quotes`;
    if (/^["'`]/.test(value)) return `line ${index + 1} has unbalanced quotes; put one pair around the whole value`;
    return /^\S*\S#/.test(value) ? `line ${index + 1} has a # that would start a comment; put the value in quotes` : [];
  });
  return problems.slice(0, 3);
}

export function formatSettingsFile(values: Values): string {
  const lines = Object.entries(values).map(([name, value]) => {
    const line = ['', "'", '"', '`']
      .map((quote) => `${name}=${quote}${value}${quote}\n`)
      .find((candidate, index) => (index > 0 || /^[\w.:/,@-]+$/.test(value)) && readsBack(candidate, name, value));
    if (!line) throw new Error(`${name} cannot be stored, because of the quotes in it; put it in a script or a file`);
    return line;
  });
  return lines.join('');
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
