import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Layout } from '../config/layout.ts';
import { readFile, readText, type Tree } from '../system/files.ts';
import { forOperator } from '../system/rights.ts';

/** The copy of the program that is running. */
export interface Program {
  /** The folder that holds dist/. */
  root: string;
  node: string;
}

const BUNDLED_NODE = 'libexec/node';

/** The service gets a copy of its own, so that neither npm nor a deleted download can take it away. */
export function planProgram({ root, node }: Program, layout: Layout): { tree: Tree; node: string; warnings: string[] } {
  const look = <T>(path: string, work: (path: string) => T) =>
    forOperator(join(root, path), () => work(join(root, path)));
  const isBundle = look(BUNDLED_NODE, existsSync);
  const tree: Tree = new Map(
    (isBundle ? ['dist', 'bin', 'libexec'] : ['dist'])
      .flatMap((folder) => look(folder, (path) => readdirSync(path)).map((name) => join(folder, name)))
      .map((name) => [
        name,
        {
          mode: look(name, (path) => statSync(path)).mode & 0o100 ? 0o755 : 0o644,
          read: () => readFile(join(root, name)),
        },
      ]),
  );
  if (isBundle) return { tree, node: join(layout.program, BUNDLED_NODE), warnings: [] };

  const stable = stableNodePath(node);
  const isManaged = /\/(Cellar|\.nvm|\.?fnm|\.volta|\.asdf|mise|\.nodenv)\//.test(stable);
  return {
    tree,
    node: stable,
    warnings: isManaged ? [`${stable} may vanish when Node is upgraded; install from a bundle instead`] : [],
  };
}

/** Read from its code, which every release has in the same place. Undefined if there is none. */
export function installedProgram({
  program,
}: Layout): { version?: string; knows(setting: string): boolean } | undefined {
  const code = readText(join(program, 'dist/serve.js'));
  const version = /name: "anka-auth-proxy",\s+version: "([\w.+-]+)"/.exec(code)?.[1];
  return code ? { version, knows: (setting) => code.includes(setting) } : undefined;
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
