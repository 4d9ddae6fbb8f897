// Writes settings into a file, so that they read back as they were given.
import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { Problem } from '../problem.ts';
import { decodeText } from '../text.ts';
import { settingNamed, type Values } from './definitions.ts';
import { entriesIn, parseSettingsFile } from './settings-file.ts';

/** These two match bytes of UTF-8, spelled as Latin-1. The line ends are those that the reader knows. */
const BYTE_ORDER_MARK = /^\xEF\xBB\xBF/;
const LINE_END = /(\r+\n?|\n|\xE2\x80[\xA8\xA9])/;

const QUOTES = ["'", '"', '`'];

type Changes = Map<string, string | undefined>;

export function formatSettingsFile(values: Values): string {
  return Object.entries(values)
    .map(([name, value]) => `${formatAssignment(name, value)}\n`)
    .join('');
}

/** Sets and removes settings in place. Every other line stays byte for byte, and so do the line ends. */
export function editSettingsFile(bytes: Buffer, changes: Changes): Buffer {
  const encoding = getBOMEncoding(bytes);
  if (encoding === null || encoding === 'utf-8') return editLines(bytes, changes);
  const asUtf8 = Buffer.from(new TextDecoder(encoding, { ignoreBOM: true }).decode(bytes));
  const edited = Buffer.from(editLines(asUtf8, changes).toString(), 'utf16le');
  return encoding === 'utf-16be' ? edited.swap16() : edited;
}

/** A comment need not be UTF-8, so the file is held as Latin-1, which has one character for each byte. */
function editLines(bytes: Buffer, changes: Changes): Buffer {
  const asLatin1 = (text: string) => Buffer.from(text).toString('latin1');
  const file = bytes.toString('latin1');
  const mark = BYTE_ORDER_MARK.exec(file)?.[0] ?? '';
  // Each line is followed by its line end, so line N is at 2 * (N - 1).
  const parts = file.slice(mark.length).split(LINE_END);
  const usualLineEnd = parts[1] ?? '\n';

  const unwritten = new Map<string, string>();
  for (const [name, value] of changes) if (value) unwritten.set(name, value);

  for (const { line, lastLine, start, name: written, comment } of entriesIn(decodeText(bytes))) {
    const name = settingNamed(written) ?? written;
    if (!changes.has(name)) continue;
    // The first assignment of a name gets the new value. Of any other, only the comment stays.
    const value = unwritten.get(name);
    unwritten.delete(name);
    const text = value ? start + formatAssignment(name, value, comment.replace(/^#/, ' #')) : comment.trimStart();
    const lineEndAt = 2 * lastLine - 1;
    parts.fill('', 2 * (line - 1), text ? lineEndAt : lineEndAt + 1);
    parts[lineEndAt - 1] = asLatin1(text);
  }

  const edited = parts.join('');
  const added = [...unwritten].map(([name, value]) => asLatin1(formatAssignment(name, value)) + usualLineEnd).join('');
  const needsLineEnd = added !== '' && /[^\r\n]$/.test(edited);
  return Buffer.from(mark + edited + (needsLineEnd ? usualLineEnd : '') + added, 'latin1');
}

/** With the first kind of quotes in which the value reads back. */
function formatAssignment(name: string, value: string, comment = ''): string {
  const mayBeBare = /^[\w.:/,@-]+$/.test(value);
  for (const quote of mayBeBare ? ['', ...QUOTES] : QUOTES) {
    const line = `${name}=${quote}${value}${quote}${comment}`;
    const { values, problems } = parseSettingsFile(Buffer.from(line));
    if (values[name] === value && problems.length === 0) return line;
  }
  throw new Problem('invalid', `${name} cannot be stored, because of the quotes in it`, 'put it in a script or a file');
}
