// Adds to release/, for each platform: a tarball of the program with its own Node, its CycloneDX list, and on a Mac a .pkg.
// Usage: bundle.ts [--sign IDENTITY] [--node NODE-DOWNLOAD.tar.gz]... [--output FOLDER] [PLATFORM...]
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import manifest from '../package.json' with { type: 'json' };
import { messageOf } from '../src/shared/failure.ts';
import { type NodeBuild, objectionTo, PINS, PLATFORMS, unpackDownload, unpackNode } from './lib/bundled-node.ts';
import { layOut, packageCommands, writeTarball } from './lib/packaging.ts';
import { which } from './lib/programs.ts';
import { billOfMaterials } from './lib/sbom.ts';

const RELEASE = `${manifest.name}-${manifest.version}`;

const { values, positionals } = parseArgs({
  options: { sign: { type: 'string' }, node: { type: 'string', multiple: true }, output: { type: 'string' } },
  allowPositionals: true,
});
const outputFolder = values.output ?? join(import.meta.dirname, '../release');
const hasPkgbuild = which('pkgbuild') !== undefined;
if (positionals.some((platform) => !PLATFORMS.includes(platform)) || (values.sign && !hasPkgbuild)) {
  console.error(`the platforms are ${PLATFORMS.join(', ')}, and --sign needs a Mac`);
  process.exit(64);
}

const work = mkdtempSync(join(tmpdir(), 'anka-bundle-'));
const newFolder = () => mkdtempSync(join(work, 'node-'));
const sha256Of = (path: string) => createHash('sha256').update(readFileSync(path)).digest('hex');

/** A Node that the operator supplies takes the place of the pinned one. Nothing is written unless all are current. */
function chooseNodes(): NodeBuild[] {
  const supplied = (values.node ?? []).map((file) => unpackDownload(file, newFolder()));
  const platforms = positionals.length > 0 ? positionals : PLATFORMS;
  const unused = supplied.find(({ platform }) => !platforms.includes(platform));
  if (unused) throw new Error(`--node is for ${unused.platform}, and not for ${platforms.join(' or ')}`);

  return platforms.flatMap((platform) => {
    const node = supplied.find((build) => build.platform === platform) ?? pinnedNode(platform);
    if (!node) {
      const message = `no bundle for ${platform}: npm has no current Node for it; download one, and add --node FILE`;
      if (positionals.length > 0) throw new Error(message);
      console.error(message);
      return [];
    }
    const objection = objectionTo(node.version);
    if (objection) throw new Error(`no bundle for ${platform}: ${objection}`);
    return [node];
  });
}

function pinnedNode(platform: string): NodeBuild | undefined {
  const pin = PINS[platform];
  return pin && { platform, version: pin.version, folder: unpackNode(pin, newFolder()) };
}

function bundle(node: NodeBuild): void {
  const name = `${RELEASE}-${node.platform}`;
  const folder = join(work, name);
  const output = join(outputFolder, name);
  layOut(folder, node.folder);
  writeTarball(folder, `${output}.tar.gz`);
  const sha256 = sha256Of(join(folder, 'libexec/node'));
  writeFileSync(`${output}.cdx.json`, billOfMaterials({ version: node.version, sha256 }));

  if (!node.platform.startsWith('darwin')) return;
  if (!hasPkgbuild) {
    console.error(`no .pkg for ${node.platform}: pkgbuild is only on a Mac`);
    return;
  }
  for (const [command, ...args] of packageCommands(folder, `${output}.pkg`, values.sign)) execFileSync(command, args);
}

/** An earlier release's bundles are not listed, because their Node may be out of date. */
function writeChecksums(): void {
  const files = readdirSync(outputFolder).filter((file) => file.startsWith(`${RELEASE}-`));
  const sums = files.sort().map((file) => `${sha256Of(join(outputFolder, file))}  ${file}\n`);
  writeFileSync(join(outputFolder, 'SHA256SUMS'), sums.join(''));
  process.stdout.write(sums.join(''));
}

try {
  const nodes = chooseNodes();
  mkdirSync(outputFolder, { recursive: true });
  for (const node of nodes) bundle(node);
  writeChecksums();
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
} finally {
  rmSync(work, { recursive: true });
}
