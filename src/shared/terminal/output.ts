import { styleText } from 'node:util';
import { Help } from 'commander';
import type { Problem } from '../problem.ts';
import { hideSecrets } from '../secrets.ts';
import { wantsColor } from '../settings/environment.ts';
import { printable } from '../text.ts';

const WIDTH = 80;

/** Stands for a space at which a line must not break. Users' text has none, as `printable` spells it out. */
const GLUE = '\0';

const help = new Help();
const widthOf = (text: string) => help.displayWidth(text);
const linesOf = (text: string, width: number) => (text ? help.boxWrap(text, width).split('\n') : []);

/** The one space in our own paths is no place for a break. */
const glued = (text: string) => text.replaceAll('/Application Support/', `/Application${GLUE}Support/`);

/** Prints text as it is: for JSON, and for commands that are to be copied. */
export function print(line = ''): void {
  process.stdout.write(`${line}\n`);
}

/**
 * Breaks only between words. `lead` starts the first line, and the others are indented by `indent`, or by less where a
 * long word, such as a path, needs the room.
 */
export function wrap(words: string, lead = '', indent = widthOf(lead)): string {
  const text = glued(words);
  const [first = ''] = linesOf(text, WIDTH - widthOf(lead));
  const startsBelowLead = lead.trim() !== '' && widthOf(lead + first) > WIDTH;
  const opening = startsBelowLead ? '' : first;
  const rest = linesOf(text.slice(opening.length).trimStart(), WIDTH - indent);
  const lines = [(lead + opening).trimEnd(), ...rest.map((line) => indented(line, indent))];
  return lines.join('\n').replaceAll(GLUE, ' ');
}

/** Like `wrap`, for a path, which is never broken whatever spaces it holds. */
export const wrapPath = (path: string, lead = ''): string => wrap(path.replaceAll(' ', GLUE), lead);

/** Whether `wrap` can keep all of `text` to the right of this column. */
export function fitsFromColumn(text: string, column: number): boolean {
  return glued(text)
    .split(' ')
    .every((word) => widthOf(word) <= WIDTH - column);
}

function indented(line: string, indent: number): string {
  const room = Math.max(0, WIDTH - widthOf(line));
  return ' '.repeat(Math.min(indent, room)) + line;
}

/** Wraps each line of a text by itself. */
export function wrapLines(text: string): string {
  return text.replace(/^( *)(.+)$/gm, (_, lead: string, rest: string) => wrap(rest, lead, lead.length + 4));
}

/** Prints prose, which may hold users' text. */
export function say(text: string): void {
  const lead = /^ */.exec(text)?.[0] ?? '';
  print(wrap(printable(hideSecrets(text.slice(lead.length))), lead, 2 * lead.length));
}

/** In a pipe or a file each message stays one line, for `grep`. */
export function complain(what: Problem | string): void {
  const line = `anka-auth-proxy: ${printable(hideSecrets(textOf(what)))}`;
  process.stderr.write(`${process.stderr.isTTY ? wrap(line, '', 2) : line}\n`);
}

const warnings: string[] = [];

/** The warnings since the last call, for a command's JSON. */
export const takeWarnings = (): string[] => warnings.splice(0);

export function warn(what: Problem | string): void {
  warnings.push(hideSecrets(textOf(what)));
  complain(`warning: ${textOf(what)}`);
}

const textOf = (what: Problem | string) => (typeof what === 'string' ? what : what.message);

export function paint(color: 'green' | 'yellow' | 'red' | 'dim' | 'bold', text: string): string {
  return wantsColor(process.stdout) ? styleText(color, text) : text;
}
