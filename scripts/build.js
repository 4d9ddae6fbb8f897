// Builds dist/: the daemon and the commands, each as one file with its libraries.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');
const dist = join(root, 'dist');

/**
 * The files of dist/. Each is self-contained, and an `import()` of its source loads it. A process runs only one of the
 * programs, and the parts that it loads later share no state with it, so it never has two copies of a class.
 */
const BUNDLES = {
  'anka-auth-proxy': 'src/main.ts',
  serve: 'src/daemon/serve.ts',
  cli: 'src/cli.ts',
  relaunch: 'src/admin/service/launchd/relaunch.ts',
  'run-as': 'src/admin/anka-cli/run-as.ts',
  forge: 'src/shared/auth/forge.ts',
  'pretty-log': 'src/shared/terminal/pretty-log.ts',
};

const importsOfBundles = {
  name: 'imports-of-bundles',
  setup({ onResolve }) {
    onResolve({ filter: /^\..*\.ts$/ }, ({ kind, path, resolveDir }) => {
      const name = Object.keys(BUNDLES).find((name) => join(root, BUNDLES[name]) === join(resolveDir, path));
      return kind === 'dynamic-import' && name ? { path: `./${name}.js`, external: true } : undefined;
    });
  },
};

/** The man page and the completions. Their generator is compiled first, as Node 20 cannot import TypeScript. */
async function referenceFiles() {
  const { outputFiles } = await build({
    entryPoints: [join(root, 'scripts/reference/files.ts')],
    bundle: true,
    format: 'cjs',
    platform: 'node',
    write: false,
    plugins: [importsOfBundles],
    define: { 'import.meta.dirname': '""' },
  });
  const module = { exports: {} };
  compileFunction(outputFiles[0].text, ['module', 'require'])(module, createRequire(import.meta.url));
  return module.exports.referenceFiles();
}

rmSync(dist, { recursive: true, force: true });
const { metafile } = await build({
  absWorkingDir: root,
  entryPoints: BUNDLES,
  outdir: dist,
  bundle: true,
  // Node's loader for ES modules would add a tenth to the time from start to ready.
  format: 'cjs',
  platform: 'node',
  target: 'node20.18',
  metafile: true,
  plugins: [importsOfBundles],
  supported: { 'dynamic-import': false },
  define: { 'import.meta.dirname': '__dirname' },
});

// V8 keeps a script's text, and one character beyond Latin-1 doubles its size. esbuild escapes them, but not in patterns.
const daemon = join(dist, 'serve.js');
const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
writeFileSync(daemon, readFileSync(daemon, 'utf8').replace(/[\u0100-\uffff]/g, escaped));

// `install` copies dist/ alone, so it has to say by itself what format it is in.
writeFileSync(join(dist, 'package.json'), '{ "type": "commonjs" }\n');

for (const [name, text] of Object.entries(await referenceFiles())) writeFileSync(join(dist, name), text);

const libraries = new Set(
  Object.keys(metafile.inputs).flatMap((file) => file.match(/.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []),
);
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
