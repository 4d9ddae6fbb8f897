// The files that a change writes beside those that it is to replace.
import { dirname } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';
import { entryAt, partialBeside, pathsIn, remove } from '../../../shared/os/files.ts';

/** This holds for the files of every version. */
export const isTemporary = (path: string): boolean => /\.change-(new|old|journal|placed)(-\d+)?$/.test(path);

export const journalOf = ({ serviceJson }: Layout): string => `${serviceJson}.change-journal`;

/** All that a change replaces, apart from the files in the private folder. */
export function partsOf({ program, logFile, privateDir, serviceJson, plist }: Layout): string[] {
  return [program, dirname(logFile), privateDir, serviceJson, plist];
}

/** Unless a command is running, there are some only because one was killed. */
export function temporaryFilesOf(layout: Layout): string[] {
  const parts = partsOf(layout);
  const besideParts = parts.flatMap((part) => pathsIn(dirname(part)).filter((path) => path.startsWith(`${part}.`)));
  const halfWritten = [...parts, layout.settings].map(partialBeside).filter(entryAt);
  return [...[...besideParts, ...pathsIn(layout.privateDir)].filter(isTemporary), ...halfWritten];
}

/** The journal goes first, so that a kill cannot leave one with only some of its files. */
export function removeTemporaryFiles(layout: Layout): void {
  remove(journalOf(layout));
  for (const path of temporaryFilesOf(layout)) remove(path);
}
