// The links that put the daemon's command, man page and completion where every account finds them.
// With Homebrew their folders can belong to a user, so nothing that is found there is followed.
import { accessSync, constants, lstatSync, readlinkSync, statSync, symlinkSync, unlinkSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { codeOf } from '../../../shared/failure.ts';
import type { Layout } from '../../../shared/installation/layout.ts';
import { syncFolder, withUsualUmask } from '../../../shared/os/files.ts';
import { inRealFolder } from '../../../shared/os/real-folder.ts';
import { Problem } from '../../../shared/problem.ts';
import { LAUNCHER } from './program.ts';

export interface Link {
  path: string;
  target: string;
}

/** They lead through `program`, so an upgrade leaves them as they are. */
const TARGETS = {
  'usr/local/bin/anka-auth-proxy': LAUNCHER,
  'usr/local/share/man/man1/anka-auth-proxy.1': 'dist/anka-auth-proxy.1',
  'usr/local/share/zsh/site-functions/_anka-auth-proxy': 'dist/_anka-auth-proxy',
};

const OTHERS_MAY_READ = 0o004;
const OTHERS_MAY_ENTER = 0o001;

/** A link is ours if it points into the installation, whoever made it. */
type Found = 'nothing' | 'the right link' | 'another link of ours' | 'something else';

export function linksOf({ kind, base, program }: Layout): Link[] {
  if (kind !== 'daemon') return [];
  return Object.entries(TARGETS).map(([path, file]) => ({ path: join(base, path), target: join(program, file) }));
}

/** The links that have to be made, and a warning for each that cannot be. */
export function planLinks(layout: Layout): { links: Link[]; warnings: Problem[] } {
  const links: Link[] = [];
  const warnings: Problem[] = [];
  for (const link of linksOf(layout)) {
    try {
      const { isNeeded, isFolderOpen } = inRealFolder(dirname(link.path), (exists) => examine(link, layout, exists));
      if (isNeeded) links.push(link);
      if (!isFolderOpen) warnings.push(new Problem('risky', `other accounts cannot enter ${dirname(link.path)}`));
    } catch (error) {
      warnings.push(whyNot('made', link, error));
    }
  }
  return { links, warnings };
}

/** Runs in the link's folder, or else in the nearest one above it that exists. */
function examine(link: Link, layout: Layout, folderExists: boolean): { isNeeded: boolean; isFolderOpen: boolean } {
  const found = folderExists ? lookAt(link, layout) : 'nothing';
  if (found === 'something else') throw new Problem('taken', 'a file of that name is there, which is not ours');
  const isNeeded = found !== 'the right link';
  // A dry run needs no root, and cannot tell then what root may write.
  if (isNeeded && process.getuid?.() === 0) accessSync('.', constants.W_OK);
  return { isNeeded, isFolderOpen: Boolean(statSync('.').mode & OTHERS_MAY_ENTER) };
}

/** A link that cannot be made is only worth a warning, because the service works without it. */
export function makeLinks(links: Link[], layout: Layout, warn: (problem: Problem) => void): void {
  for (const link of links) {
    const make = () => {
      if (isOurs(lookAt(link, layout))) unlinkSync(basename(link.path));
      withUsualUmask(() => symlinkSync(link.target, basename(link.path)));
      syncFolder('.');
    };
    try {
      inRealFolder(dirname(link.path), make, { create: true });
    } catch (error) {
      warn(whyNot('made', link, error));
    }
  }
}

export function findOurLinks(layout: Layout): Link[] {
  return linksOf(layout).filter((link) => {
    try {
      return inRealFolder(dirname(link.path), (exists) => exists && isOurs(lookAt(link, layout)));
    } catch {
      return false;
    }
  });
}

export function removeLinks(links: Link[], layout: Layout, warn: (problem: Problem) => void): void {
  for (const link of links) {
    const remove = (exists: boolean) => {
      if (!exists || !isOurs(lookAt(link, layout))) return;
      unlinkSync(basename(link.path));
      syncFolder('.');
    };
    try {
      inRealFolder(dirname(link.path), remove);
    } catch (error) {
      warn(whyNot('removed', link, error));
    }
  }
}

const isOurs = (found: Found) => found === 'the right link' || found === 'another link of ours';

/** Runs in the link's folder. */
function lookAt({ path, target }: Link, { home }: Layout): Found {
  const entry = lstatSync(basename(path), { throwIfNoEntry: false });
  if (!entry) return 'nothing';
  if (!entry.isSymbolicLink()) return 'something else';
  const present = resolve(dirname(path), readlinkSync(basename(path)));
  if (!present.startsWith(`${home}/`)) return 'something else';
  // On macOS, a link that was made under a strict umask is of no use to other accounts.
  return present === target && entry.mode & OTHERS_MAY_READ ? 'the right link' : 'another link of ours';
}

function whyNot(what: 'made' | 'removed', { path, target }: Link, error: unknown): Problem {
  const cause = error instanceof Problem ? error.problem : `its folder cannot be written (${codeOf(error)})`;
  const remedy = what === 'made' ? `link it to ${target} yourself, or give --no-links` : 'remove it yourself';
  return new Problem('link', `the link ${path} cannot be ${what}, as ${cause}`, remedy);
}
