// Brings an installation of any released format, with whatever a killed command of that release left, to the present one.
// Settings, keys, `service.json` and the record have only ever gained fields, so they are read as they are.
import { dirname, join } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';
import { confineToServiceOf } from '../../../shared/installation/service-account.ts';
import { contents, entryAt, pathsIn, readText, remove, rename, writeExactly } from '../../../shared/os/files.ts';
import { restoreEdit } from './record.ts';
import { partsOf } from './undo.ts';

/** What formats 2 to 5 wrote during a change. Formats 4 and 5 numbered the steps. */
const TEMPORARY = /\.change-(new|old|journal|placed)(-\d+)?$/;

/**
 * Returns whether it has changed anything. The change of a killed command stays as far as it came, because the service may
 * have run with it since.
 */
export async function migrate(layout: Layout, warn: (text: string) => void, dryRun?: boolean): Promise<boolean> {
  const [previous] = homesOfFormat1(layout);
  if (entryAt(previous) && entryAt(layout.home))
    warn(`an interrupted upgrade left an earlier key and settings in ${previous}; remove that once all works`);
  const wasMovedAside = entryAt(previous) && !entryAt(layout.home);
  if (!wasMovedAside && temporaryFiles(layout).length === 0) return false;
  if (dryRun) {
    warn('the temporary files of an earlier command would be removed first');
    return false;
  }

  if (wasMovedAside) rename(previous, layout.home);
  completeFolders(layout);
  await confineToServiceOf(layout);
  // Formats 4 and 5 set an edited settings file aside under this name.
  restoreEdit(layout, `${layout.settings}.change-placed`);
  for (const path of temporaryFiles(layout)) remove(path);
  warn('removed the temporary files of an earlier command; what it had changed stays');
  return true;
}

/** Format 1 built a whole new installation beside the old one, and then moved the old one aside. */
export const homesOfFormat1 = ({ home }: Layout): [previous: string, staged: string] => [
  `${home}.previous`,
  `${home}.new`,
];

/** Formats 3 to 5 let a temporary plist name this copy of the private folder. A running service may still use it. */
export const bridgeFolderOf = ({ privateDir }: Layout): string => `${privateDir}.bridge`;

/** Formats 1 to 3 have no manifest, but their code names the version. */
export function versionInCode({ program }: Layout): string | undefined {
  return /name: "anka-auth-proxy",\s+version: "([\w.+-]+)"/.exec(readText(join(program, 'dist/serve.js')))?.[1];
}

/** Up to format 5, settings without a list of accounts admitted every account. */
export const admitsEveryone = (version = ''): boolean => /^0\.[1-5]\./.test(version);

function temporaryFiles(layout: Layout): string[] {
  const inPrivate = pathsIn(layout.privateDir).filter((path) => TEMPORARY.test(path));
  const journalOfFormat2 = [join(layout.home, 'change.json')].filter(entryAt);
  return [...partsOf(layout).flatMap((part) => beside(part, '')), ...inPrivate, ...journalOfFormat2];
}

function beside(path: string, kind: 'new' | 'old' | ''): string[] {
  return pathsIn(dirname(path)).filter((other) => other.startsWith(`${path}.change-${kind}`) && TEMPORARY.test(other));
}

/** Leaves each folder in its usual place, and a plist that names those places. */
function completeFolders(layout: Layout): void {
  const plist = readText(layout.plist);
  const usualPlist = plist
    .replace(/\/anka-auth-proxy\/programs\/[^/]+\//g, '/anka-auth-proxy/program/')
    .replaceAll('/anka-auth-proxy/private.bridge/', '/anka-auth-proxy/private/');
  const isOnBridge = usualPlist !== plist;
  // A change of program or of account that has begun is finished, as its parts work only together.
  const hasBegun = isOnBridge || beside(layout.privateDir, 'old').length > 0;
  for (const path of partsOf(layout)) {
    const staged = hasBegun ? beside(path, 'new').at(-1) : undefined;
    const replacement = staged ?? (entryAt(path) ? undefined : beside(path, 'old')[0]);
    if (!replacement || (path === layout.plist && isOnBridge)) continue;
    if (entryAt(path)?.isDirectory()) rename(path, `${path}.change-old`);
    rename(replacement, path);
  }
  if (isOnBridge) writeExactly(layout.plist, contents(0o644, usualPlist));
}
