// `npm audit` for exactly the libraries that ship. They are built into dist/, so `--omit=dev` would see none of them.
// Arguments go on to npm.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { lagOf, PINS } from './lib/bundled-node.ts';
import { bundledLibraries } from './lib/sbom.ts';

// Under aliases, because two versions of one library may ship.
const libraries = bundledLibraries().map(({ name, version }) => ({ alias: `${name}-${version}`, name, version }));
const project = {
  dependencies: Object.fromEntries(libraries.map(({ alias, name, version }) => [alias, `npm:${name}@${version}`])),
};
const packages = Object.fromEntries(libraries.map(({ alias, ...library }) => [`node_modules/${alias}`, library]));

console.error(`Auditing ${libraries.length} libraries. npm knows no advisories for Node itself:`);
for (const [platform, { version }] of Object.entries(PINS))
  console.error(`  ${lagOf(platform) ?? `${platform} ships Node ${version}`}`);

const cwd = mkdtempSync(join(tmpdir(), 'anka-audit-'));
writeFileSync(join(cwd, 'package.json'), JSON.stringify(project));
writeFileSync(
  join(cwd, 'package-lock.json'),
  JSON.stringify({ lockfileVersion: 3, packages: { '': project, ...packages } }),
);
const { status } = spawnSync('npm', ['audit', '--prefix', cwd, ...process.argv.slice(2)], { cwd, stdio: 'inherit' });
rmSync(cwd, { recursive: true });
process.exitCode = status ?? 1;
