import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import type { Layout } from '../config/layout.ts';
import type { PlannedFile } from './files.ts';

/** The copy of the program that is running. */
export interface Program {
  /** The folder that holds dist/. */
  root: string;
  node: string;
}

const BUNDLED_NODE = 'libexec/node';

/** The service gets a copy of its own, so that neither npm nor a deleted download can take it away. */
export function planProgram(
  { root, node }: Program,
  layout: Layout,
): { files: PlannedFile[]; node: string; warnings: string[] } {
  const isBundle = existsSync(join(root, BUNDLED_NODE));
  const files = (isBundle ? ['dist', 'bin', 'libexec'] : ['dist'])
    .flatMap((folder) => readdirSync(join(root, folder)).map((name) => join(root, folder, name)))
    .map((path) => ({
      path: join(layout.program, relative(root, path)),
      mode: statSync(path).mode & 0o100 ? 0o755 : 0o644,
      contents: () => readFileSync(path),
    }));
  if (isBundle) return { files, node: join(layout.program, BUNDLED_NODE), warnings: [] };

  const stable = stableNodePath(node);
  const isManaged = /\/(Cellar|\.nvm|\.?fnm|\.volta|\.asdf|mise|\.nodenv)\//.test(stable);
  return {
    files,
    node: stable,
    warnings: isManaged ? [`${stable} may vanish when Node is upgraded; install from a bundle instead`] : [],
  };
}

/** Homebrew deletes a version's folder at the next upgrade, and keeps a link to the current one under opt/. */
export function stableNodePath(node: string): string {
  const link = node.replace(/\/Cellar\/([^/]+)\/[^/]+\//, '/opt/$1/');
  return existsSync(link) ? link : node;
}

/** The first file or folder on the way to `path` that an account other than root can change. */
export function writableByOthers(path: string): string | undefined {
  for (const start of new Set([path, existsSync(path) ? realpathSync(path) : path])) {
    for (let step = start; step !== dirname(step); step = dirname(step)) {
      const { uid = 0, gid = 0, mode = 0 } = statSync(step, { throwIfNoEntry: false }) ?? {};
      const isSticky = mode & 0o1000;
      if (uid !== 0 || (!isSticky && (mode & 0o002 || (mode & 0o020 && gid !== 0)))) return step;
    }
  }
  return undefined;
}
