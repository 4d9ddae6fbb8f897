// Reads `NAME=value` lines. dotenv drops what it cannot use without a word, so it is given one checked value at a time.
import { parse } from 'dotenv';
import { Problem } from '../problem.ts';
import { decodeText } from '../text.ts';
import { definitionOf, isCommand, isFreeText, settingNamed } from './definitions.ts';

/** Any space within a line. That includes a no-break space, and the byte-order mark of a file that was appended. */
const SPACE = String.raw`[^\S\n]`;
const NAME = String.raw`(?<start>${SPACE}*(?:export${SPACE}+)?)(?<name>[\w.-]+)${SPACE}*=`;
const QUOTED = String.raw`${SPACE}*(?<quoted>(?<quote>["'\x60])(?:\\\k<quote>|(?!\k<quote>)[^])*\k<quote>)`;
/** An assignment, which may have several lines if its value is in quotes, or else any one line. */
const ENTRY = new RegExp(`^${NAME}(?:${QUOTED}(?<comment>${SPACE}*(?:#.*)?)$|(?<bare>.*))|^.+`, 'gm');

const MOST_PROBLEMS = 3;

export interface Entry {
  /** The numbers of its first and last lines, from 1. */
  line: number;
  lastLine: number;
  /** The indentation, and any `export`. */
  start: string;
  /** Empty for a line that is no assignment. */
  name: string;
  value: string;
  /** With the space before it. */
  comment: string;
  /** Why it would not be read as it was meant: the end of a sentence, and a remedy. */
  fault?: [string, string];
}

/** The problems name lines but never quote them, as a line may hold a key. */
export function parseSettingsFile(bytes: Buffer): { values: Record<string, string>; problems: Problem[] } {
  const text = decodeText(bytes);
  if (text.startsWith('{\\rtf')) return unreadable('is rich text', 'save it as plain text');
  if (text.includes('\0')) return unreadable('is not text', 'save it as UTF-8');

  const latest = new Map<string, Entry>();
  const problems: Problem[] = [];
  for (const entry of entriesIn(text)) {
    const { name, value, line, fault } = entry;
    const earlier = latest.get(name);
    if (name) latest.set(name, entry);
    if (problems.length === MOST_PROBLEMS) continue;
    if (fault) problems.push(new Problem('invalid', ...fault).about(`line ${line}`));
    else if (earlier && earlier.value !== value && settingNamed(name)) {
      const problem = `gives ${name} two values, in line ${earlier.line} and line ${line}`;
      problems.push(new Problem('conflict', problem, 'remove one of them'));
    }
  }
  return { values: Object.fromEntries([...latest].map(([name, { value }]) => [name, value])), problems };
}

const unreadable = (what: string, remedy: string) => ({ values: {}, problems: [new Problem('invalid', what, remedy)] });

/** Everything but empty lines and comments. */
export function* entriesIn(written: string): Generator<Entry> {
  const text = undoTextEdit(written);
  let lastLine = 1;
  let end = 0;
  for (const { 0: whole, index, groups = {} } of text.matchAll(ENTRY)) {
    // Only line breaks lie between two matches.
    const line = lastLine + index - end;
    lastLine = line + whole.split('\n').length - 1;
    end = index + whole.length;
    if (/^\s*(#|$)/.test(whole)) continue;
    const { start = '', name = '', quoted, bare = '', comment = /(?<!\s)\s+#.*/.exec(bare)?.[0] ?? '' } = groups;
    const fault = faultIn(whole, name, bare);
    // Cut off at its `#`, a password in a URL could pass for a host, and be shown.
    const value = fault ? bare.trim() : (parse(`value=${quoted ?? bare}`).value ?? '');
    yield { line, lastLine, start, name, value, comment, fault };
  }
}

/** TextEdit curls the quotes that people type, and has line breaks of its own. */
function undoTextEdit(text: string): string {
  return text
    .replace(/[\u2028\u2029]/g, '\n')
    .replace(/^([^=#\n]*=[ \t]*)[“”„](.*?)[“”"](?=[ \t]*(#.*)?$)/gm, '$1"$2"')
    .replace(/^([^=#\n]*=[ \t]*)[‘’](.*?)[‘’'](?=[ \t]*(#.*)?$)/gm, "$1'$2'");
}

/** `bare` is all that follows the `=`, unless the value is properly quoted. */
function faultIn(whole: string, name: string, bare: string): Entry['fault'] {
  if (whole.includes('\uFFFD')) return ['is not UTF-8 or UTF-16', 'save the file as UTF-8'];
  if (!name) return ['is not NAME=value', 'put a value of several lines in quotes'];
  if (/^\s*["'`“”„‘’]/.test(bare)) return ['has unbalanced quotes', 'put one pair around the whole value'];
  // A lost line break, or a stray quote, would make a limit on access a part of some other value.
  if (/^[^#]*ANKA_PROXY_\w+\s*=/.test(bare) || /\n[^#\n]*ANKA_PROXY_\w+ *=/.test(whole))
    return ['has another setting inside its value', 'check the quotes, and give each setting a line of its own'];
  if (mayBeCutShort(name, bare)) return ['has a # that would start a comment', 'put the value in quotes'];
  return undefined;
}

/** A bare value ends at its first `#`. This tells whether that one may have been meant as a part of the value. */
function mayBeCutShort(name: string, bare: string): boolean {
  const [, before, after = ''] = /^([^#]*)#(.*)/.exec(bare) ?? [];
  if (before === undefined) return false;
  if (/\S$/.test(before)) return true;
  const setting = settingNamed(name);
  if (!setting || !isFreeText(setting)) return false;
  const isInShellQuotes = isCommand(setting) && /["']/.test(before.replace(/\\.|"[^"]*"|'[^']*'/g, ''));
  // In a name or a path, ` #2` may belong to the value. In a password, so may ` #word`.
  const mayHoldAnyWord = before === '' || definitionOf(setting).isPassword;
  return isInShellQuotes || (mayHoldAnyWord ? /^\S/ : /^\d/).test(after);
}
