import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import manifest from '../../package.json' with { type: 'json' };
import { LABEL } from '../../src/config/layout.ts';

const root = join(import.meta.dirname, '../..');

/** Not under /usr/local, which Homebrew may have given to an ordinary account. */
const PKG_LOCATION = `/opt/${manifest.name}`;

/** What a tarball and a package both hold. `node` is a folder with bin/node and LICENSE. */
export function layOut(folder: string, node: string): void {
  const add = (from: string, to: string) => cpSync(from, join(folder, to), { recursive: true });
  for (const path of ['dist', 'docs', 'launchd', 'README.md', 'LICENSE']) add(join(root, path), path);
  add(join(root, 'scripts/launcher.sh'), `bin/${manifest.name}`);
  add(join(node, 'bin/node'), 'libexec/node');
  add(join(node, 'LICENSE'), 'libexec/NODE-LICENSE');
  for (const path of [`bin/${manifest.name}`, 'libexec/node']) chmodSync(join(folder, path), 0o755);
  execFileSync('chmod', ['-R', 'a+rX,go-w', folder]);
}

export function pkgbuildArguments(folder: string, output: string, identity?: string): string[] {
  return [
    ...['--root', folder, '--install-location', PKG_LOCATION, '--ownership', 'recommended'],
    ...['--identifier', LABEL, '--version', manifest.version, '--scripts', join(root, 'scripts/pkg')],
    ...(identity ? ['--sign', identity] : []),
    output,
  ];
}
