import { chmodSync, cpSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { gzipSync } from 'fflate';
import { create } from 'tar';
import manifest from '../../package.json' with { type: 'json' };
import { LABEL } from '../../src/shared/installation/layout.ts';

const root = join(import.meta.dirname, '../..');

/** Not under /usr/local, which Homebrew may have given to an ordinary account. */
const PKG_LOCATION = `/opt/${manifest.name}`;

/** Any date will do that is always the same. */
const FILE_DATE = new Date('2026-01-01T00:00:00Z');

const EXECUTABLES = [`bin/${manifest.name}`, `dist/${manifest.name}.js`, 'libexec/node'];

const namesIn = (folder: string) => ['.', ...readdirSync(folder, { recursive: true, encoding: 'utf8' }).sort()];

/** What a tarball and a package both hold. `node` is a folder with bin/node and LICENSE. */
export function layOut(folder: string, node: string): void {
  const add = (from: string, to: string) => cpSync(from, join(folder, to), { recursive: true });
  for (const path of [...manifest.files, 'README.md', 'LICENSE']) add(join(root, path), path);
  add(join(root, 'scripts/launcher.sh'), `bin/${manifest.name}`);
  add(join(node, 'bin/node'), 'libexec/node');
  add(join(node, 'LICENSE'), 'libexec/NODE-LICENSE');
  for (const name of namesIn(folder)) {
    const path = join(folder, name);
    chmodSync(path, statSync(path).isDirectory() || EXECUTABLES.includes(name) ? 0o755 : 0o644);
  }
}

/** The bytes depend on neither the builder nor the date. The compressor is JavaScript, as zlib's output varies by CPU. */
export function writeTarball(folder: string, output: string): void {
  const names = namesIn(folder).map((name) => join(basename(folder), name));
  const options = { cwd: dirname(folder), portable: true, noMtime: false, noDirRecurse: true, mtime: FILE_DATE };
  create({ ...options, file: `${folder}.tar`, sync: true }, names);
  writeFileSync(output, gzipSync(readFileSync(`${folder}.tar`), { mtime: 0 }));
}

/** MDM installs only a distribution package, which `productbuild` makes out of the component from `pkgbuild`. */
export function packageCommands(folder: string, output: string, identity?: string): [string, ...string[]][] {
  const component = `${folder}-component.pkg`;
  const about = ['--identifier', LABEL, '--version', manifest.version];
  const payload = ['--root', folder, '--install-location', PKG_LOCATION, '--ownership', 'recommended'];
  return [
    ['pkgbuild', ...payload, ...about, '--scripts', join(root, 'scripts/pkg'), component],
    ['productbuild', '--package', component, ...about, ...(identity ? ['--sign', identity] : []), output],
  ];
}
