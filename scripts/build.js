// Builds dist/: the whole program with its libraries, split so that each command loads only what it runs.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, join } from 'node:path';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');

const inputs = new Set();

/** The process has one set of rights and one list of warnings, so all parts share one copy of these files. */
const STATEFUL = /\/(rights|warnings)\.ts$/;

/** Each `import()` of our own source becomes one self-contained file. Shared chunks would be a dozen more to load. */
const oneFilePerImport = (parts) => ({
  name: 'one-file-per-import',
  setup({ onResolve }) {
    onResolve({ filter: /^\..*\.ts$/ }, ({ kind, path, resolveDir }) => {
      if (kind !== 'dynamic-import' && !STATEFUL.test(path)) return undefined;
      parts.set(basename(path, '.ts'), join(resolveDir, path));
      return { path: `./${basename(path, '.ts')}.js`, external: true };
    });
  },
});

/** The oldest Node that builds the project cannot import TypeScript, so this is compiled first. */
async function referenceFiles() {
  const { outputFiles } = await build({
    entryPoints: [join(root, 'scripts/reference/files.ts')],
    bundle: true,
    format: 'cjs',
    platform: 'node',
    write: false,
    // No command is run, so the code of none is needed.
    plugins: [leaveOutImports],
  });
  const module = { exports: {} };
  compileFunction(outputFiles[0].text, ['module', 'require'])(module, createRequire(import.meta.url));
  return module.exports.referenceFiles();
}

const leaveOutImports = {
  name: 'leave-out-imports',
  setup({ onResolve }) {
    onResolve({ filter: /\.ts$/ }, ({ kind }) => (kind === 'dynamic-import' ? { external: true } : undefined));
  },
};

rmSync(dist, { recursive: true, force: true });
const parts = new Map([
  ['anka-auth-proxy', 'src/main.ts'],
  ['relaunch', 'src/admin/service/launchd/relaunch.ts'],
  ['run-as', 'src/admin/anka-cli/run-as.ts'],
]);
// Parts that are built together share the parsing of their libraries. Each round may find further parts.
for (let builtCount = 0; builtCount < parts.size; ) {
  const round = [...parts].slice(builtCount);
  builtCount = parts.size;
  const { metafile } = await build({
    absWorkingDir: root,
    entryPoints: Object.fromEntries(round),
    outdir: dist,
    bundle: true,
    // Node's loader for ES modules would add a tenth to the time from start to ready.
    format: 'cjs',
    platform: 'node',
    target: 'node20.18',
    metafile: true,
    plugins: [oneFilePerImport(parts)],
    supported: { 'dynamic-import': false },
    define: { 'import.meta.dirname': '__dirname' },
  });
  for (const file of Object.keys(metafile.inputs)) inputs.add(file);
}

// `install` copies dist/ alone, so it has to say by itself what format it is in.
writeFileSync(join(dist, 'package.json'), '{ "type": "commonjs" }\n');

for (const [name, text] of Object.entries(await referenceFiles())) writeFileSync(join(dist, name), text);

const libraries = new Set([...inputs].flatMap((file) => file.match(/.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []));
const listed = [];
const notices = [...libraries].sort().map((folder) => {
  const read = (file) => readFileSync(join(root, folder, file), 'utf8');
  const { name, version, license } = JSON.parse(read('package.json'));
  listed.push({ name, version, license });
  const text = readdirSync(join(root, folder)).find((file) => /^licen[cs]e/i.test(file));
  return `== ${name} ${version} (${license ?? 'see below'})\n\n${text ? read(text) : ''}`;
});
writeFileSync(join(dist, 'THIRD-PARTY-NOTICES.txt'), notices.join('\n'));
writeFileSync(join(dist, 'libraries.json'), `${JSON.stringify(listed, null, 2)}\n`);
