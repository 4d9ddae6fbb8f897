// Builds dist/: the whole program with its libraries, split so that each command loads only what it runs.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');

rmSync(dist, { recursive: true, force: true });
const { metafile } = await build({
  absWorkingDir: root,
  entryPoints: { 'anka-auth-proxy': 'src/cli/main.ts' },
  outdir: dist,
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.18',
  metafile: true,
  // The CommonJS libraries call require() for Node's own modules.
  banner: {
    js: "import { createRequire as _createRequire } from 'node:module'; const require = _createRequire(import.meta.url);",
  },
});

// `install` copies dist/ alone, so it has to say by itself that it is ESM.
writeFileSync(join(dist, 'package.json'), '{ "type": "module" }\n');

const libraries = new Set(
  Object.keys(metafile.inputs).flatMap((file) => file.match(/.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []),
);
const notices = [...libraries].sort().map((folder) => {
  const read = (file) => readFileSync(join(root, folder, file), 'utf8');
  const { name, version, license } = JSON.parse(read('package.json'));
  const text = readdirSync(join(root, folder)).find((file) => /^licen[cs]e/i.test(file));
  return `== ${name} ${version} (${license ?? 'see below'})\n\n${text ? read(text) : ''}`;
});
writeFileSync(join(dist, 'THIRD-PARTY-NOTICES.txt'), notices.join('\n'));
