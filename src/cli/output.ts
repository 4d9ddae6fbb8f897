import { styleText } from 'node:util';
import { Help } from 'commander';
import { wantsColor } from '../config/environment.ts';
import { printable } from '../text.ts';

const WIDTH = 80;

/** As it is: for JSON, and for commands that are to be copied. */
export function print(line = ''): void {
  process.stdout.write(`${line}\n`);
}

/** Breaks only between words. `lead` starts the first line, and the others are indented by `indent`. */
export function wrap(text: string, lead = '', indent = new Help().displayWidth(lead)): string {
  const help = new Help();
  const [first = '', ...rest] = help.boxWrap(text, WIDTH - help.displayWidth(lead)).split('\n');
  const others = rest.length > 0 ? help.boxWrap(text.slice(first.length).trimStart(), WIDTH - indent).split('\n') : [];
  return [lead + first, ...others.map((line) => ' '.repeat(indent) + line)].join('\n');
}

/** Prose, which may hold users' text. */
export function say(text: string): void {
  const lead = /^ */.exec(text)?.[0] ?? '';
  print(wrap(printable(text.slice(lead.length)), lead, 2 * lead.length));
}

/** In a pipe or a file each message stays one line, for `grep`. */
export function complain(text: string, kind = ''): void {
  const line = `anka-auth-proxy: ${kind}${printable(text)}`;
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
