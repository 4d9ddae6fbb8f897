import { styleText } from 'node:util';
import { Help } from 'commander';
import { wantsColor } from '../config/environment.ts';
import { printable, withoutKeys } from '../text.ts';

const WIDTH = 80;
const help = new Help();
const widthOf = (text: string) => help.displayWidth(text);

/** As it is: for JSON, and for commands that are to be copied. */
export function print(line = ''): void {
  process.stdout.write(`${line}\n`);
}

/**
 * Breaks only between words. `lead` starts the first line, and the others are indented by `indent`, or by less where a
 * long word, such as a path, needs the room.
 */
export function wrap(words: string, lead = '', indent = widthOf(lead)): string {
  // The one space in our own paths is no place for a break.
  const text = words.replaceAll('/Application Support/', '/Application\0Support/');
  const [first = ''] = help.boxWrap(text, WIDTH - widthOf(lead)).split('\n');
  const opening = widthOf(lead + first) > WIDTH && lead.trim() ? '' : first;
  const rest = text.slice(opening.length).trimStart();
  const indented = (line: string) => ' '.repeat(Math.max(0, Math.min(indent, WIDTH - widthOf(line)))) + line;
  return [
    (lead + opening).trimEnd(),
    ...(rest
      ? help
          .boxWrap(rest, WIDTH - indent)
          .split('\n')
          .map(indented)
      : []),
  ]
    .join('\n')
    .replaceAll('\0', ' ');
}

/** Wraps each line of a text by itself. */
export function wrapLines(text: string): string {
  return text.replace(/^( *)(.+)$/gm, (_, lead: string, rest: string) => wrap(rest, lead, lead.length + 4));
}

/** Prose, which may hold users' text. */
export function say(text: string): void {
  const lead = /^ */.exec(text)?.[0] ?? '';
  print(wrap(printable(withoutKeys(text.slice(lead.length))), lead, 2 * lead.length));
}

/** In a pipe or a file each message stays one line, for `grep`. */
export function complain(text: string, kind = ''): void {
  const line = `anka-auth-proxy: ${kind}${printable(withoutKeys(text))}`;
  process.stderr.write(`${process.stderr.isTTY ? wrap(line, '', 2) : line}\n`);
}

export const warn = (text: string): void => complain(text, 'warning: ');

export function paint(color: 'green' | 'yellow' | 'red' | 'dim' | 'bold', text: string): string {
  return wantsColor(process.stdout) ? styleText(color, text) : text;
}

/** One word for a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
