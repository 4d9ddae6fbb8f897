// Makes release/: for each platform, a tarball of the program with its own Node, and on a Mac a .pkg too.
// Usage: bundle.ts [--sign IDENTITY] [PLATFORM...]
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import manifest from '../package.json' with { type: 'json' };
import { bundledNode, NODE_PACKAGES } from './lib/bundled-node.ts';
import { layOut, pkgbuildArguments } from './lib/packaging.ts';
import { which } from './lib/programs.ts';

const release = join(import.meta.dirname, '../release');
const { values, positionals } = parseArgs({ options: { sign: { type: 'string' } }, allowPositionals: true });
const platforms = positionals.length > 0 ? positionals : Object.keys(NODE_PACKAGES);
const hasPkgbuild = which('pkgbuild') !== undefined;
if (platforms.some((platform) => !Object.hasOwn(NODE_PACKAGES, platform)) || (values.sign && !hasPkgbuild)) {
  console.error(`the platforms are ${Object.keys(NODE_PACKAGES).join(', ')}, and --sign needs a Mac`);
  process.exit(64);
}

function bundle(platform: string, work: string): void {
  const run = (command: string, ...args: string[]) => execFileSync(command, args, { cwd: work, encoding: 'utf8' });
  const name = `${manifest.name}-${manifest.version}-${platform}`;
  layOut(join(work, name), bundledNode(platform));
  // Unpacked by root, the files must not belong to whoever has the builder's uid on that machine.
  const asRoot = run('tar', '--version').includes('GNU') ? ['--owner=0', '--group=0'] : ['--uid=0', '--gid=0'];
  run('tar', '-czf', join(release, `${name}.tar.gz`), ...asRoot, '--numeric-owner', name);
  if (!platform.startsWith('darwin')) return;
  if (hasPkgbuild) run('pkgbuild', ...pkgbuildArguments(name, join(release, `${name}.pkg`), values.sign));
  else console.error(`no .pkg for ${platform}: pkgbuild is only on a Mac`);
}

rmSync(release, { recursive: true, force: true });
mkdirSync(release);
for (const platform of platforms) {
  const work = mkdtempSync(join(tmpdir(), 'anka-bundle-'));
  try {
    bundle(platform, work);
  } finally {
    rmSync(work, { recursive: true });
  }
}
const sumOf = (file: string) =>
  `${createHash('sha256')
    .update(readFileSync(join(release, file)))
    .digest('hex')}  ${file}\n`;
const sums = readdirSync(release).map(sumOf).join('');
writeFileSync(join(release, 'SHA256SUMS'), sums);
process.stdout.write(sums);
