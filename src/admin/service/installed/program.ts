import { existsSync, readdirSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';
import { parseObject } from '../../../shared/net/envelope.ts';
import { contents, holds, readFile, readText, type Tree } from '../../../shared/os/files.ts';
import { asRootIfSafe } from '../../../shared/os/rights.ts';
import { Problem } from '../../../shared/problem.ts';
import { shellWord } from '../../../shared/text.ts';
import { ENTRY_FILE } from '../launchd/plist.ts';

/** A copy of the program that can be installed. */
interface Program {
  /** The folder that holds dist/. */
  root: string;
  node: string;
}

/** What `install` makes of it. */
export interface ProgramCopy {
  tree: Tree;
  /** The Node that the plist is to name. */
  node: string;
  warnings: Problem[];
}

export const LAUNCHER = 'bin/anka-auth-proxy';

const BUNDLED_NODE = 'libexec/node';
const VERSION_MANAGERS = /\/(Cellar|\.nvm|\.?fnm|\.volta|\.asdf|mise|\.nodenv)\//;
const OWNER_MAY_RUN = 0o100;

/** The one that is running. The build is flat, so this code is in a file directly under dist/. */
export const thisProgram = (): Program => ({ root: dirname(import.meta.dirname), node: process.execPath });

/** The service gets a copy of its own, so that neither npm nor a deleted download can take it away. */
export function planProgram({ root, node }: Program, layout: Layout): ProgramCopy {
  const bundledNode = join(root, BUNDLED_NODE);
  if (asRootIfSafe(bundledNode, () => existsSync(bundledNode)))
    return { tree: filesIn(root, ['dist', 'bin', 'libexec']), node: join(layout.program, BUNDLED_NODE), warnings: [] };

  const stable = stableNodePath(node);
  const warnings = VERSION_MANAGERS.test(stable)
    ? [new Problem('risky', `${stable} may vanish when Node is upgraded`, 'install from a bundle instead')]
    : [];
  // A bundle has a launcher of its own. This one gives the command the same Node as the service.
  const launcher = `#!/bin/sh\nexec ${shellWord(stable)} ${shellWord(join(layout.program, ENTRY_FILE))} "$@"\n`;
  const tree = filesIn(root, ['dist']).set(LAUNCHER, contents(0o755, launcher));
  return { tree, node: stable, warnings };
}

function filesIn(root: string, folders: string[]): Tree {
  const tree: Tree = new Map();
  for (const folder of folders) {
    const names = asRootIfSafe(join(root, folder), () => readdirSync(join(root, folder)));
    for (const name of names) {
      const path = join(root, folder, name);
      const isExecutable = asRootIfSafe(path, () => statSync(path)).mode & OWNER_MAY_RUN;
      tree.set(join(folder, name), { mode: isExecutable ? 0o755 : 0o644, read: () => readFile(path) });
    }
  }
  return tree;
}

export function isInstalled(tree: Tree, { program }: Layout): boolean {
  return [...tree].every(([name, { read }]) => holds(join(program, name), read?.() ?? ''));
}

export function versionInManifest({ program }: Layout): string | undefined {
  const { version } = parseObject(readText(join(program, 'dist/manifest.json'))) ?? {};
  return typeof version === 'string' ? version : undefined;
}

/** Homebrew deletes a version's folder at the next upgrade, and keeps a link to the current one under opt/. */
export function stableNodePath(node: string): string {
  const link = node.replace(/\/Cellar\/([^/]+)\/[^/]+\//, '/opt/$1/');
  return existsSync(link) ? link : node;
}
