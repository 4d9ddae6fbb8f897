import { parse } from 'dotenv';
import { decodeText } from '../text.ts';
import type { Values } from './definitions.ts';

const QUOTED_VALUE = /^([ \t]*(?:export[ \t]+)?[\w.-]+[ \t]*=[ \t]*)(["'`])(?:\\\2|(?!\2)[\s\S])*\2[ \t]*(?:#.*)?$/gm;
const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=\s*(.*)$/;

/** Reads `KEY=value` lines. Problems name lines but never quote them, as they may hold a key. */
export function parseSettingsFile(bytes: Buffer): { values: Record<string, string>; problems: string[] } {
  const text = decodeText(bytes)
    // TextEdit curls the quotes that people type.
    .replace(/^([^=#\n]*=[ \t]*)[“”„](.*)[“”](?=[ \t]*(#.*)?$)/gm, '$1"$2"')
    .replace(/^([^=#\n]*=[ \t]*)[‘’](.*)[‘’](?=[ \t]*(#.*)?$)/gm, "$1'$2'");
  if (text.startsWith('{\\rtf')) return { values: {}, problems: ['is rich text; save it as plain text'] };
  return { values: parse(text), problems: findMisreadLines(text) };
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

function readsBack(line: string, name: string, value: string): boolean {
  const { values, problems } = parseSettingsFile(Buffer.from(line));
  return values[name] === value && problems.length === 0;
}
