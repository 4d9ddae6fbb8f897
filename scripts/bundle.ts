// Adds to release/, for each platform: a tarball of the program with its own Node, its CycloneDX list, and on a Mac a .pkg.
// Usage: bundle.ts [--sign IDENTITY] [PLATFORM...]
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import manifest from '../package.json' with { type: 'json' };
import { lagOf, PINS, pinOf, unpackNode } from './lib/bundled-node.ts';
import { layOut, packageCommands, writeTarball } from './lib/packaging.ts';
import { which } from './lib/programs.ts';
import { billOfMaterials } from './lib/sbom.ts';

const release = join(import.meta.dirname, '../release');
const { values, positionals } = parseArgs({ options: { sign: { type: 'string' } }, allowPositionals: true });
const platforms = positionals.length > 0 ? positionals : Object.keys(PINS);
const hasPkgbuild = which('pkgbuild') !== undefined;
if (platforms.some((platform) => !Object.hasOwn(PINS, platform)) || (values.sign && !hasPkgbuild)) {
  console.error(`the platforms are ${Object.keys(PINS).join(', ')}, and --sign needs a Mac`);
  process.exit(64);
}

const sha256Of = (path: string) => createHash('sha256').update(readFileSync(path)).digest('hex');

function bundle(platform: string, work: string): void {
  const pin = pinOf(platform);
  const lag = lagOf(platform);
  if (lag) console.error(`warning: ${lag}`);
  const name = `${manifest.name}-${manifest.version}-${platform}`;
  const folder = join(work, name);
  const output = join(release, name);
  layOut(folder, unpackNode(pin, work));
  writeTarball(folder, `${output}.tar.gz`);
  const node = { version: pin.version, sha256: sha256Of(join(folder, 'libexec/node')) };
  writeFileSync(`${output}.cdx.json`, billOfMaterials(node));

  if (!platform.startsWith('darwin')) return;
  if (!hasPkgbuild) {
    console.error(`no .pkg for ${platform}: pkgbuild is only on a Mac`);
    return;
  }
  for (const [command, ...args] of packageCommands(folder, `${output}.pkg`, values.sign)) execFileSync(command, args);
}

mkdirSync(release, { recursive: true });
for (const platform of platforms) {
  const work = mkdtempSync(join(tmpdir(), 'anka-bundle-'));
  try {
    bundle(platform, work);
  } finally {
    rmSync(work, { recursive: true });
  }
}
const files = readdirSync(release).filter((file) => file.startsWith(`${manifest.name}-`));
const sums = files.sort().map((file) => `${sha256Of(join(release, file))}  ${file}\n`);
writeFileSync(join(release, 'SHA256SUMS'), sums.join(''));
process.stdout.write(sums.join(''));
