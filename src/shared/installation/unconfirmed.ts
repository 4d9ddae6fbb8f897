// The note that a change is still unconfirmed. The command writes it, and the service deletes it as soon as it serves
// with that change. So even long after a command was killed, the next one can tell whether its change has ever worked.
import { readFileSync, rmSync } from 'node:fs';
import { parseObject } from '../net/envelope.ts';
import type { Layout } from './layout.ts';

/** What the service has to show. */
export interface Expectation {
  /** These two are digests, as in health's `inForce`. */
  program: string;
  settings?: string;
  /** The servers from which it has to serve. */
  servers: string[];
}

/** Earlier releases take a file with this ending for a temporary one, and so remove it. */
export const unconfirmedNoteOf = ({ privateDir }: Layout): string => `${privateDir}/unconfirmed.change-journal`;

export function confirmIfShown(layout: Layout, shown: Expectation): void {
  const note = unconfirmedNoteOf(layout);
  try {
    const { program, settings, servers } = parseObject(readFileSync(note, 'utf8')) ?? {};
    const servesFromAll = Array.isArray(servers) && servers.every((server) => shown.servers.includes(server));
    if (program === shown.program && settings === shown.settings && servesFromAll) rmSync(note);
  } catch {
    // There is hardly ever a note.
  }
}
